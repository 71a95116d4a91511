//! Subscribing and unsubscribing. Each takes a barrier, which gives it an exact place among the
//! messages: none arrives before the confirmation of its subscription, or after that of its end.

use super::{Run, ServerCommand};
use crate::command::pubsub::Audience::{self, Channel, Pattern, ShardChannel};
use crate::command::{Channels, Flags as F, Result, Spec};
use crate::server::conn::Client;
use crate::server::exec::Executor;

const FLAGS: &[F] =
    &[F::PUBSUB, F::NOSCRIPT, F::LOADING, F::STALE, F::SUBSCRIPTION, F::ALLOW_SUBSCRIBED];

pub(super) const COMMANDS: &[ServerCommand] = &[
    (
        Spec::server("subscribe", -2).flags(FLAGS).channels(Channels::All).doc(
            "2.0.0",
            "channel [channel ...]",
            "Listens to channels.",
        ),
        Run::Barrier(|server, client, _, args| subscribe(server.exec, client, Channel, args)),
    ),
    (
        Spec::server("psubscribe", -2).flags(FLAGS).channels(Channels::Patterns).doc(
            "2.0.0",
            "pattern [pattern ...]",
            "Listens to the channels that match patterns.",
        ),
        Run::Barrier(|server, client, _, args| subscribe(server.exec, client, Pattern, args)),
    ),
    (
        Spec::server("ssubscribe", -2).flags(FLAGS).channels(Channels::All).doc(
            "7.0.0",
            "shardchannel [shardchannel ...]",
            "Listens to shard channels.",
        ),
        Run::Barrier(|server, client, _, args| subscribe(server.exec, client, ShardChannel, args)),
    ),
    (
        Spec::server("unsubscribe", -1).flags(FLAGS).doc(
            "2.0.0",
            "[channel ...]",
            "Stops listening to channels.",
        ),
        Run::Barrier(|server, client, _, args| unsubscribe(server.exec, client, Channel, args)),
    ),
    (
        Spec::server("punsubscribe", -1).flags(FLAGS).doc(
            "2.0.0",
            "[pattern ...]",
            "Stops listening to patterns.",
        ),
        Run::Barrier(|server, client, _, args| unsubscribe(server.exec, client, Pattern, args)),
    ),
    (
        Spec::server("sunsubscribe", -1).flags(FLAGS).doc(
            "7.0.0",
            "[shardchannel ...]",
            "Stops listening to shard channels.",
        ),
        Run::Barrier(|server, client, _, args| {
            unsubscribe(server.exec, client, ShardChannel, args)
        }),
    ),
];

fn subscribe(
    exec: &Executor,
    client: &mut Client,
    audience: Audience,
    args: &[&[u8]],
) -> Result<()> {
    for &name in &args[1..] {
        client.session.subscriptions[audience as usize].insert(name.into());
        exec.rules().env.pubsub.subscribe(audience, name, client.id());
        confirm(client, audience, args[0], Some(name));
    }
    Ok(())
}

fn unsubscribe(
    exec: &Executor,
    client: &mut Client,
    audience: Audience,
    args: &[&[u8]],
) -> Result<()> {
    let names: Vec<Box<[u8]>> = match &args[1..] {
        [] => client.session.subscriptions[audience as usize].iter().cloned().collect(),
        names => names.iter().map(|&name| name.into()).collect(),
    };
    if names.is_empty() {
        confirm(client, audience, args[0], None);
    }
    for name in names {
        client.session.subscriptions[audience as usize].remove(&name);
        exec.rules().env.pubsub.unsubscribe(audience, &name, client.id());
        confirm(client, audience, args[0], Some(&name));
    }
    Ok(())
}

fn confirm(client: &mut Client, audience: Audience, command: &[u8], name: Option<&[u8]>) {
    let count = |audience: Audience| client.session.subscriptions[audience as usize].len();
    let count = if audience == ShardChannel {
        count(ShardChannel)
    } else {
        count(Channel) + count(Pattern)
    };
    client.reply.push(3);
    client.reply.bulk(command.to_ascii_lowercase());
    client.reply.bulk_or_null(name);
    client.reply.count(count);
}
