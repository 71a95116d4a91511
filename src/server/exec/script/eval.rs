//! `EVAL`, its variants, and `SCRIPT`.

use super::busy::{Kind, NOT_BUSY};
use super::host::{self, Request};
use crate::command::script::{Digest, Retention, ScriptVm};
use crate::command::{
    Access, Error, Flags as F, Keys, Result, ScriptBy, Spec, WhileBusy, arg, help,
};
use crate::engine::Barrier;
use crate::server::conn::Client;
use crate::server::exec::Executor;
use crate::server::exec::registry::{Call, OwnCommand, Run};

const NO_SCRIPT: Error = Error::new("NOSCRIPT No matching script. Please use EVAL.");

/// The spec of a command that runs Lua, whose keys are counted by its second argument.
pub(super) const fn running(name: &'static str, by: ScriptBy, may_write: bool) -> Spec {
    const WRITTEN: &[Keys] = &[Keys::counted(2, Access::READ_WRITE)];
    const READ: &[Keys] = &[Keys::counted(2, Access::READ)];
    let spec = Spec::server(name, -3).script(by).flags(&[
        F::NOSCRIPT,
        F::STALE,
        F::SKIP_MONITOR,
        F::NO_MANDATORY_KEYS,
        F::RUNS_SCRIPT,
    ]);
    if may_write {
        spec.flags(&[F::MAY_REPLICATE]).keys(WRITTEN)
    } else {
        spec.flags(&[F::READONLY]).keys(READ)
    }
}

const BY_SOURCE: &str = "script numkeys [key [key ...]] [arg [arg ...]]";
const BY_DIGEST: &str = "sha1 numkeys [key [key ...]] [arg [arg ...]]";

pub(in crate::server::exec) const COMMANDS: &[OwnCommand] = &[
    (
        running("eval", ScriptBy::Source, true).doc(
            "2.6.0",
            BY_SOURCE,
            "Runs a Lua script atomically.",
        ),
        Run::Leased(Request::reach, eval),
    ),
    (
        running("eval_ro", ScriptBy::Source, false).doc(
            "7.0.0",
            BY_SOURCE,
            "Runs a Lua script that may not write.",
        ),
        Run::Leased(Request::reach, eval),
    ),
    (
        running("evalsha", ScriptBy::Digest, true).doc(
            "2.6.0",
            BY_DIGEST,
            "Runs a cached script atomically.",
        ),
        Run::Leased(Request::reach, evalsha),
    ),
    (
        running("evalsha_ro", ScriptBy::Digest, false).doc(
            "7.0.0",
            BY_DIGEST,
            "Runs a cached script that may not write.",
        ),
        Run::Leased(Request::reach, evalsha),
    ),
    (
        Spec::server("script|load", 3).flags(&[F::NOSCRIPT, F::STALE]).doc(
            "2.6.0",
            "script",
            "Caches a script, and returns its SHA-1.",
        ),
        Run::Local(load),
    ),
    (
        Spec::server("script|exists", -3).flags(&[F::NOSCRIPT]).doc(
            "2.6.0",
            "sha1 [sha1 ...]",
            "Tells which scripts are cached.",
        ),
        Run::Local(exists),
    ),
    (
        Spec::server("script|flush", -2).flags(&[F::NOSCRIPT]).doc(
            "2.6.0",
            "[ASYNC|SYNC]",
            "Forgets all cached scripts.",
        ),
        Run::Barrier(flush),
    ),
    (
        Spec::server("script|kill", 2)
            .flags(&[F::NOSCRIPT, F::ALLOW_BUSY])
            .while_busy(WhileBusy::KillScript)
            .doc("2.6.0", "", "Ends a busy script that has not written."),
        Run::Barrier(kill),
    ),
    (
        Spec::server("script|debug", 3).flags(&[F::NOSCRIPT]).doc(
            "3.2.0",
            "<YES|SYNC|NO>",
            "Accepts only NO: there is no debugger.",
        ),
        Run::Local(debug),
    ),
    (
        Spec::server("script|help", 2).flags(&[F::LOADING, F::STALE]).doc(
            "5.0.0",
            "",
            "Lists the subcommands.",
        ),
        Run::Local(|_, client, _| {
            help::write("script", COMMANDS.iter().map(|(spec, _)| spec), &mut client.reply);
            Ok(())
        }),
    ),
];

fn eval(call: &mut Call, args: &[&[u8]]) -> Result<()> {
    let request = Request::parse(Kind::Script, call, args)?;
    // An upstream that replicates scripts whole may name this one by its digest at any later time.
    let replays = call.client.session.caller.replays;
    let retention = if replays { Retention::UntilFlushed } else { Retention::Evictable };
    let cache = &call.exec.shared.scripts.cache;
    let max_memory = call.exec.rules.settings().script_max_memory;
    with_script_vm(call, |call, vm| {
        let (digest, entry) = vm.by_source(cache, args[1], retention, max_memory)?;
        host::run(call, request, digest.as_ref(), entry, |it, host| vm.run(it, host))
    })
}

fn evalsha(call: &mut Call, args: &[&[u8]]) -> Result<()> {
    let digest = Digest::parse(args[1]).ok_or(NO_SCRIPT)?;
    let request = Request::parse(Kind::Script, call, args)?;
    with_script_vm(call, |call, vm| {
        let entry = vm.by_digest(&call.exec.shared.scripts.cache, &digest)?.ok_or(NO_SCRIPT)?;
        host::run(call, request, digest.as_ref(), entry, |it, host| vm.run(it, host))
    })
}

#[inline]
fn with_script_vm<T>(call: &mut Call, work: impl FnOnce(&mut Call, &mut ScriptVm) -> T) -> T {
    let mut vm = call.exec.take_script_vm();
    let result = work(call, &mut vm);
    call.exec.interpreters.scripts = Some(vm);
    result
}

fn load(exec: &mut Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let max_memory = exec.rules.settings().script_max_memory;
    let mut vm = exec.take_script_vm();
    let loaded =
        vm.by_source(&exec.shared.scripts.cache, args[2], Retention::UntilFlushed, max_memory);
    exec.interpreters.scripts = Some(vm);
    let (digest, _) = loaded?;
    client.reply.bulk(digest);
    Ok(())
}

fn exists(exec: &mut Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    client.reply.array(args.len() - 2);
    for name in &args[2..] {
        let script = Digest::parse(name).and_then(|digest| exec.shared.scripts.cache.get(&digest));
        client.reply.count(script.is_some().into());
    }
    Ok(())
}

fn flush(exec: &mut Executor, client: &mut Client, _: &mut Barrier, args: &[&[u8]]) -> Result<()> {
    match args[2..] {
        [] => {}
        [mode] if arg::is(mode, "sync") || arg::is(mode, "async") => {}
        _ => return Err(Error::new("ERR SCRIPT FLUSH only support SYNC|ASYNC option")),
    }
    exec.shared.scripts.flush();
    client.reply.ok();
    Ok(())
}

/// Having all shards shows that no script runs. If one turns out busy, the request is recalled,
/// and `Executor::run_while_busy` answers it.
pub(super) fn kill(_: &mut Executor, _: &mut Client, _: &mut Barrier, _: &[&[u8]]) -> Result<()> {
    Err(NOT_BUSY)
}

fn debug(_: &mut Executor, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    match arg::keyword(args[2]).as_str() {
        "NO" => client.reply.ok(),
        "YES" | "SYNC" => return Err(Error::new("ERR Headrace has no Lua debugger")),
        _ => return Err(Error::new("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
    Ok(())
}
