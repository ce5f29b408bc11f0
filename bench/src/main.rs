//! tercet beside its peers. The contenders of a row take turns in one run, since machines drift.

mod datagrams;
mod delay;
mod fleet;
mod in_memory;
mod latency;
mod peers;
mod report;
mod samples;
mod sandbox;
mod scaling;
mod summary;
mod tls;
mod traffic;
mod tunnel;

use std::path::PathBuf;

use clap::Parser;
use report::Report;

type Section = fn(&mut Report);

const SECTIONS: [(&str, Section); 15] = [
    ("scheme", in_memory::scheme),
    ("handshake", in_memory::handshake),
    ("throughput", traffic::throughput),
    ("redis", traffic::redis),
    ("connections", traffic::new_connections),
    ("latency", latency::first_echo),
    ("beside", latency::echo_beside_bulk),
    ("delay", delay::first_echo),
    ("key", latency::key_command),
    ("memory", scaling::idle_memory),
    ("udp", datagrams::udp),
    ("up", scaling::many_forwards),
    ("scaling", scaling::many_keys),
    ("fleet", fleet::costs),
    ("sandbox", sandbox::cost),
];

#[derive(Parser)]
struct Arguments {
    /// The sections to run; `connections`, `delay` and `fleet` need root [default: all]
    #[arg(value_parser = SECTIONS.map(|section| section.0))]
    sections: Vec<String>,
    /// One short round of each, which shows only that they run
    #[arg(long)]
    quick: bool,
    /// Run this many times the usual rounds of each race, to tell smaller differences from noise
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    repeat: u8,
    /// Race only the tunnels whose names hold one of these words
    #[arg(long, value_name = "WORDS", value_delimiter = ',')]
    peers: Vec<String>,
    /// Also draw the ratios, as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments = Arguments::parse();
    tercet_proto::internal::os::resources::raise_descriptor_limit();
    let mut report = Report::new(arguments.quick, arguments.repeat.into(), arguments.peers);
    for (name, run) in SECTIONS {
        if arguments.sections.is_empty() || arguments.sections.iter().any(|chosen| chosen == name) {
            run(&mut report);
        }
    }
    summary::print(&report.rows);
    arguments.chart.map_or(Ok(()), |path| summary::draw(&report.rows, &path))
}
