use std::io::{self, Write};
use std::process::ExitCode;

use headrace::config::{self, Invocation};
use headrace::{server, topology};

#[global_allocator]
static ALLOCATOR: headrace::Allocator = headrace::Allocator;

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("headrace: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<(), Box<dyn std::error::Error>> {
    let mut args = std::env::args_os().skip(1).peekable();
    if args.next_if(|arg| arg == "topology").is_some() {
        return Ok(topology::run(args.map(|arg| arg.to_string_lossy().into()))?);
    }
    let exports = args.next_if(|arg| arg == "export-aof").is_some();
    match Invocation::parse(args)? {
        Invocation::Help => print(&config::help())?,
        Invocation::Version => {
            print(concat!("Headrace server v=", env!("CARGO_PKG_VERSION"), "\n"))?
        }
        Invocation::Serve { settings, .. } if exports => match server::export_aof(*settings)? {},
        Invocation::Serve { settings, file, notices } => {
            match server::serve(*settings, file, &notices)? {}
        }
    }
    Ok(())
}

fn print(text: &str) -> io::Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        // The reader has seen enough, as `head` does.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}
