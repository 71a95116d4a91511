//! `headrace topology`: draws the replication tree around any server that answers `INFO`.

mod probe;
mod render;
mod tree;

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use probe::{Address, Login};
use tree::Tree;

use crate::net::{Authorities, TlsConnector};

const USAGE: &str = "\
Usage: headrace topology HOST:PORT [option ...]

Draws the replication tree that HOST:PORT belongs to. Members may be Headrace, Redis or Valkey.

  --watch          Draw it again every second.
  --json           Write each tree as one line of JSON.
  --user NAME      The ACL user to log in as.
  --pass PASSWORD  The password, for every member that asks for one. Default: $REDISCLI_AUTH.
  --tls            Connect to every member with TLS. It needs --cacert or --cacertdir.
  --cacert FILE    The authorities that members' certificates must come from.
  --cacertdir DIR  A directory of such authorities.
  --cert FILE      The certificate to show them.
  --key FILE       Its private key.
";

const REFRESH: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Debug, thiserror::Error)]
pub enum TopologyError {
    #[error("{0}\n\n{USAGE}")]
    Usage(String),
    #[error("cannot ask {address}: {cause}")]
    Unreachable { address: String, cause: String },
    #[error("cannot write the tree: {0}")]
    Output(#[from] io::Error),
}

struct Options {
    start: Address,
    login: Login,
    watch: bool,
    json: bool,
}

impl Options {
    /// `None` asks for help.
    fn parse(mut args: impl Iterator<Item = String>) -> Result<Option<Self>, String> {
        let mut login =
            Login { user: None, password: std::env::var("REDISCLI_AUTH").ok(), tls: None };
        let mut tls = TlsOptions::default();
        let mut start = None;
        let mut watch = false;
        let mut json = false;
        while let Some(arg) = args.next() {
            let mut value = || args.next().ok_or(format!("{arg} needs a value"));
            match arg.as_str() {
                "-h" | "--help" => return Ok(None),
                "--watch" => watch = true,
                "--json" => json = true,
                "--user" => login.user = Some(value()?),
                "-a" | "--pass" | "--password" => login.password = Some(value()?),
                "--tls" => tls.is_on = true,
                "--cacert" => tls.authority_file = Some(value()?.into()),
                "--cacertdir" => tls.authority_dir = Some(value()?.into()),
                "--cert" => tls.certificate = Some(value()?.into()),
                "--key" => tls.key = Some(value()?.into()),
                _ if arg.starts_with('-') || start.is_some() => {
                    return Err(format!("unexpected argument {arg}"));
                }
                _ => start = Some(Address::parse(&arg).ok_or(format!("{arg} is not HOST:PORT"))?),
            }
        }
        if login.user.is_some() && login.password.is_none() {
            return Err("--user needs a password".into());
        }
        login.tls = tls.connector()?;
        Ok(Some(Self { start: start.ok_or("HOST:PORT is missing")?, login, watch, json }))
    }
}

/// Named as in `redis-cli`.
#[derive(Default, PartialEq)]
struct TlsOptions {
    is_on: bool,
    authority_file: Option<PathBuf>,
    authority_dir: Option<PathBuf>,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
}

impl TlsOptions {
    fn connector(&self) -> Result<Option<TlsConnector>, String> {
        if *self == Self::default() {
            return Ok(None);
        }
        let authorities = Authorities {
            file: self.authority_file.as_deref(),
            dir: self.authority_dir.as_deref(),
        };
        if !self.is_on {
            return Err("the options for certificates need --tls".into());
        }
        // Names are not checked, so the system's authorities would vouch for anybody.
        if authorities.file.or(authorities.dir).is_none() {
            return Err("--tls needs --cacert or --cacertdir".into());
        }
        if self.certificate.is_some() != self.key.is_some() {
            return Err("--cert and --key go together".into());
        }
        let own = self.certificate.as_deref().zip(self.key.as_deref());
        TlsConnector::new(own, authorities, "").map(Some).map_err(|error| error.to_string())
    }
}

/// `args` are those after `topology`.
pub fn run(args: impl Iterator<Item = String>) -> Result<(), TopologyError> {
    let result = match Options::parse(args).map_err(TopologyError::Usage)? {
        Some(options) => draw(&options),
        None => io::stdout().write_all(USAGE.as_bytes()).map_err(TopologyError::from),
    };
    match result {
        // The reader has seen enough, as `head` does.
        Err(TopologyError::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

fn draw(options: &Options) -> Result<(), TopologyError> {
    let ask = |address: &Address| probe::info(address, &options.login);
    let mut tree = Tree::discover(&options.start, &ask).map_err(|cause| {
        TopologyError::Unreachable { address: options.start.to_string(), cause }
    })?;
    let mut out = io::stdout().lock();
    loop {
        let text = match options.json {
            true => format!("{}\n", render::json(&tree)),
            false if options.watch && out.is_terminal() => {
                CLEAR_SCREEN.to_owned() + &render::text(&tree)
            }
            false if options.watch => render::text(&tree) + "\n",
            false => render::text(&tree),
        };
        out.write_all(text.as_bytes())?;
        out.flush()?;
        if !options.watch {
            return Ok(());
        }
        std::thread::sleep(REFRESH);
        tree = tree.refreshed(&options.start, &ask);
    }
}
