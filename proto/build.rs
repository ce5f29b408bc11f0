//! Compiles the wire messages, with no need for `protoc`.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=tercet.proto");
    prost_build::compile_fds(protox::compile(["tercet.proto"], ["."])?)?;
    Ok(())
}
