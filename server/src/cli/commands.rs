//! The arguments of `tercetd status` and the other commands.

use std::{fmt::Display, str::FromStr, time::Duration};

use clap::{ArgGroup, Args, Subcommand};
use tercet_proto::Name;
use tercet_proto::internal::io::net::Endpoint;
use tercet_proto::internal::program::settings::parse_nonzero_duration;

use crate::policy::options::{Uses, word_for};
use crate::policy::{date, rights::Pattern};

/// What an operator can ask of a daemon.
#[derive(Debug, Clone, Subcommand)]
pub enum AdminCommand {
    /// Show the running daemon's listeners, limits, publishers and clients
    Status {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Reload the running daemon, and return once the new settings are in force
    Reload,
    /// List the clients and the open invitations
    Clients {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Print an invitation, with which a client can run `tercet join`
    ///
    /// By default the client may use all services and agree on keys, and may publish nothing. With
    /// --groups it has no rights of its own but those given here.
    Invite(Invite),
    /// Change a joined client, and return once that is in force; what is not given stays as it is
    Set(Set),
    /// Remove joined clients or invitations, and return once their tunnels are cut
    Revoke {
        /// A name that `tercetd clients` shows
        #[arg(required = true, value_name = "NAME")]
        names: Vec<Name>,
        /// Also remove every client that has joined by this invitation
        #[arg(long)]
        with_clients: bool,
    },
}

#[derive(Debug, Clone, Args)]
pub struct Invite {
    /// What the client will be called here; with --uses, each is called NAME.ITS-OWN-NAME
    pub name: Name,
    /// Where the client will find this daemon; a list has commas [default port: the one that it listens on]
    #[arg(long, value_name = "HOST[:PORT]", value_parser = |text: &str| Endpoint::servers(text).map(|_| text.to_owned()))]
    pub address: String,
    #[command(flatten)]
    access: Access,
    /// How long the invitation lasts, or with --uses `never` [default: 1h]
    #[arg(long, value_name = "DURATION", value_parser = lifetime)]
    pub expires: Option<Duration>,
    /// Let this many machines join by it; needs --expires [default: it is for one client]
    #[arg(long, value_name = "N|unlimited", requires = "expires")]
    pub uses: Option<Uses>,
    /// Remove a client once it has had no channel for this long; it may then join again
    #[arg(long, value_name = "DURATION", value_parser = parse_nonzero_duration)]
    ephemeral: Option<Duration>,
}

#[derive(Debug, Clone, Args)]
#[command(group(ArgGroup::new("change").required(true).multiple(true).args(["services", "publish", "keys", "groups", "valid_for", "until"])))]
pub struct Set {
    /// The client's name
    pub name: Name,
    #[command(flatten)]
    pub access: Access,
}

#[derive(Debug, Clone, Args)]
pub struct Access {
    /// The services that the client may use, where * matches any part of a name; '' is none
    #[arg(long, value_name = "a,b", value_parser = list::<Pattern>)]
    services: Option<Vec<String>>,
    /// The names that the client may publish; '' is none
    #[arg(long, value_name = "a,b", value_parser = list::<Pattern>)]
    publish: Option<Vec<String>>,
    /// Whether the client may agree on session keys
    #[arg(long, value_name = "yes|no", value_parser = ["yes", "no"], hide_possible_values = true)]
    keys: Option<String>,
    /// Groups of the daemon's configuration, whose rights the client also has; '' is none
    #[arg(long, value_name = "a,b", value_parser = list::<Name>)]
    groups: Option<Vec<String>>,
    /// End the client's access this long after it joins, or for `set` this long from now
    #[arg(long, value_name = "DURATION", value_parser = parse_nonzero_duration, conflicts_with = "until")]
    valid_for: Option<Duration>,
    /// End the client's access after this day in UTC (2027-01-31), at this time (2027-01-31T17:00:00+01:00), or `never`
    #[arg(long, value_name = "DATE", value_parser = end_date)]
    until: Option<String>,
}

impl Invite {
    /// These flags, as the options of a line.
    pub fn options(&self) -> String {
        let more = [
            ("uses", self.uses.map(|it| it.to_string())),
            ("ephemeral", self.ephemeral.map(word_for)),
        ];
        self.access.options() + &words(more)
    }
}

impl Access {
    /// These flags, as the options of a line.
    pub fn options(&self) -> String {
        let joined = |lists: &Option<Vec<String>>| {
            let lists = lists.as_ref()?.iter().map(String::as_str);
            Some(Vec::from_iter(lists.filter(|list| !list.is_empty())).join(","))
        };
        words([
            ("services", joined(&self.services)),
            ("publish", joined(&self.publish)),
            ("keys", self.keys.clone()),
            ("groups", joined(&self.groups)),
            ("valid-for", self.valid_for.map(word_for)),
            ("until", self.until.clone()),
        ])
    }
}

fn words<const N: usize>(options: [(&str, Option<String>); N]) -> String {
    options
        .into_iter()
        .filter_map(|(option, value)| Some(format!(" {option}={}", value?)))
        .collect()
}

/// Checks each item of a list, and gives the list without its spaces.
fn list<T: FromStr<Err: Display>>(text: &str) -> Result<String, String> {
    let items = Vec::from_iter(text.split(',').filter(|_| !text.is_empty()).map(str::trim));
    let checked = items.iter().try_for_each(|item| item.parse::<T>().map(drop));
    checked.map(|()| items.join(",")).map_err(|rule| rule.to_string())
}

fn lifetime(text: &str) -> Result<Duration, String> {
    if text == "never" { Ok(Duration::MAX) } else { parse_nonzero_duration(text) }
}

fn end_date(text: &str) -> Result<String, String> {
    if text == "never" { Ok(text.into()) } else { date::parse(text).map(date::exact) }
}
