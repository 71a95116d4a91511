//! `SLOWLOG`.

use super::client::help;
use super::{Run, ServerCommand};
use crate::command::{Error, Flags as F, Result, Spec};
use crate::resp::parse_int;
use crate::server::conn::Client;
use crate::server::exec::Executor;

const FLAGS: &[F] = &[F::ADMIN, F::LOADING, F::STALE];

pub(super) const COMMANDS: &[ServerCommand] = &[
    (
        Spec::server("slowlog|get", -2).flags(FLAGS).doc(
            "2.2.12",
            "[count]",
            "Gives the newest slow commands: ten, or so many, or all for -1.",
        ),
        Run::Session(get),
    ),
    (
        Spec::server("slowlog|len", 2).flags(FLAGS).doc("2.2.12", "", "Counts the slow commands."),
        Run::Session(len),
    ),
    (
        Spec::server("slowlog|reset", 2).flags(FLAGS).doc(
            "2.2.12",
            "",
            "Forgets the slow commands.",
        ),
        Run::Session(reset),
    ),
    (
        Spec::server("slowlog|help", 2).flags(&[F::LOADING, F::STALE]).doc(
            "6.2.0",
            "",
            "Lists the subcommands.",
        ),
        Run::Session(help),
    ),
];

fn get(exec: &Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let count = match &args[2..] {
        [] => 10,
        [count] => match parse_int(count) {
            Some(-1) => usize::MAX,
            Some(count @ 0..) => count as usize,
            _ => return Err(Error::new("ERR count should be greater than or equal to -1")),
        },
        _ => return Err(Error::misuse("SLOWLOG", args[1])),
    };
    let count = count.min(exec.rules().settings().slowlog_max_len);
    exec.rules().env.records().slowlog.write(count, &mut client.reply);
    Ok(())
}

fn len(exec: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    let count = exec.rules().env.records().slowlog.count();
    client.reply.count(count.min(exec.rules().settings().slowlog_max_len));
    Ok(())
}

fn reset(exec: &Executor, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    exec.rules().env.records().slowlog.trim(0);
    client.reply.ok();
    Ok(())
}
