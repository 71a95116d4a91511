use std::process::ExitCode;

use headrace::config::{self, Invocation};
use headrace::server;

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
    match Invocation::parse(std::env::args_os().skip(1))? {
        Invocation::Help => print!("{}", config::help()),
        Invocation::Version => println!("Headrace server v={}", env!("CARGO_PKG_VERSION")),
        Invocation::Serve { settings, file, notices } => {
            match server::serve(*settings, file, &notices)? {}
        }
    }
    Ok(())
}
