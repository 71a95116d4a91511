//! The commands of cluster mode and modules. Headrace has neither, and says so as a standalone
//! Redis does, because clients recognise that error.

use super::{Categories, Context, Error, Flags as F, Result, Spec};
use crate::resp::Reply;

const QUERY: &[F] = &[F::STALE];
const ADMIN_QUERY: &[F] = &[F::ADMIN, F::STALE];
const CHANGE: &[F] = &[F::ADMIN, F::STALE, F::NO_ASYNC_LOADING];
const ROUTING: &[F] = &[F::LOADING, F::STALE, F::FAST];

pub(crate) const CLUSTER_COMMANDS: &[Spec] = &[
    cluster("asking", 1, &[F::FAST]).subject(Categories::CONNECTION),
    cluster("readonly", 1, ROUTING).subject(Categories::CONNECTION),
    cluster("readwrite", 1, ROUTING).subject(Categories::CONNECTION),
    cluster("cluster|addslots", -3, CHANGE),
    cluster("cluster|addslotsrange", -4, CHANGE),
    cluster("cluster|bumpepoch", 2, CHANGE),
    cluster("cluster|count-failure-reports", 3, ADMIN_QUERY),
    cluster("cluster|countkeysinslot", 3, QUERY),
    cluster("cluster|delslots", -3, CHANGE),
    cluster("cluster|delslotsrange", -4, CHANGE),
    cluster("cluster|failover", -2, CHANGE),
    cluster("cluster|flushslots", 2, CHANGE),
    cluster("cluster|forget", 3, CHANGE),
    cluster("cluster|getkeysinslot", 4, QUERY),
    cluster("cluster|help", 2, &[F::LOADING, F::STALE]),
    cluster("cluster|info", 2, QUERY),
    cluster("cluster|keyslot", 3, QUERY),
    cluster("cluster|links", 2, QUERY),
    cluster("cluster|meet", -4, CHANGE),
    cluster("cluster|myid", 2, QUERY),
    cluster("cluster|myshardid", 2, QUERY),
    cluster("cluster|nodes", 2, QUERY),
    cluster("cluster|replicas", 3, ADMIN_QUERY),
    cluster("cluster|replicate", 3, CHANGE),
    cluster("cluster|reset", -2, &[F::ADMIN, F::NOSCRIPT, F::STALE]),
    cluster("cluster|saveconfig", 2, CHANGE),
    cluster("cluster|set-config-epoch", 3, CHANGE),
    cluster("cluster|setslot", -4, CHANGE),
    cluster("cluster|shards", 2, QUERY),
    cluster("cluster|slaves", 3, ADMIN_QUERY),
    cluster("cluster|slots", 2, QUERY),
];

pub(crate) const MODULE_COMMANDS: &[Spec] = &[
    Spec::new("module|list", 2, list_modules).flags(&[F::ADMIN, F::NOSCRIPT]).doc(
        "4.0.0",
        "",
        "Lists the loaded modules, of which there are never any.",
    ),
    Spec::new("module|help", 2, module_help).flags(&[F::LOADING, F::STALE]).doc(
        "5.0.0",
        "",
        "Describes the subcommands.",
    ),
    module("module|load", -3),
    module("module|loadex", -3),
    module("module|unload", 3),
];

const fn cluster(name: &'static str, arity: i32, flags: &[F]) -> Spec {
    Spec::new(name, arity, |_, _, _| {
        Err(Error::new("ERR This instance has cluster support disabled"))
    })
    .flags(flags)
    .doc("3.0.0", "", "Always fails: Headrace has no cluster mode.")
}

const fn module(name: &'static str, arity: i32) -> Spec {
    Spec::new(name, arity, |_, _, _| Err(Error::new("ERR Headrace does not support modules")))
        .flags(&[F::ADMIN, F::NOSCRIPT, F::NO_ASYNC_LOADING])
        .doc("4.0.0", "", "Always fails: Headrace does not support modules.")
}

fn list_modules(_: &mut Context, _: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.array(0);
    Ok(())
}

fn module_help(_: &mut Context, _: &[&[u8]], reply: &mut Reply) -> Result<()> {
    super::help::write("module", MODULE_COMMANDS, reply);
    Ok(())
}
