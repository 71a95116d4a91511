//! Who is subscribed to what, and the commands that publish and ask.
//!
//! Subscriptions change while all shards stand still, so a `PUBLISH` on any shard sees exactly
//! those that precede it in ticket order. Its messages are effects, delivered in that order too.

use std::collections::BTreeSet;
use std::sync::PoisonError;

use bytes::Bytes;
use crossbeam::sync::{ShardedLock, ShardedLockReadGuard};
use hashbrown::HashMap;

use super::{
    Channels, ClientId, Context, Effects, Environment, Error, Flags as F, Parcel, Result, Spec,
};
use crate::config::glob;
use crate::resp::Reply;

const ASKS: &[F] = &[F::PUBSUB, F::LOADING, F::STALE];
const PUBLISHES: &[F] = &[F::PUBSUB, F::LOADING, F::STALE, F::FAST, F::MAY_REPLICATE];

pub(crate) const COMMANDS: &[Spec] = &[
    Spec::new("publish", 3, |cx, args, reply| publish(cx, Audience::Channel, args, reply))
        .flags(PUBLISHES)
        .channels(Channels::First)
        .infallible()
        .doc("2.0.0", "channel message", "Sends a message to a channel's subscribers."),
    Spec::new("spublish", 3, |cx, args, reply| publish(cx, Audience::ShardChannel, args, reply))
        .flags(PUBLISHES)
        .channels(Channels::First)
        .infallible()
        .doc("7.0.0", "shardchannel message", "Sends a message to a shard channel's subscribers."),
    Spec::new("pubsub|channels", -2, |cx, args, reply| list(cx, Audience::Channel, args, reply))
        .flags(ASKS)
        .doc("2.8.0", "[pattern]", "Lists the channels that have subscribers."),
    Spec::new("pubsub|shardchannels", -2, |cx, args, reply| {
        list(cx, Audience::ShardChannel, args, reply)
    })
    .flags(ASKS)
    .doc("7.0.0", "[pattern]", "Lists the shard channels that have subscribers."),
    Spec::new("pubsub|numsub", -2, |cx, args, reply| count(cx, Audience::Channel, args, reply))
        .flags(ASKS)
        .doc("2.8.0", "[channel ...]", "Counts the subscribers of channels."),
    Spec::new("pubsub|shardnumsub", -2, |cx, args, reply| {
        count(cx, Audience::ShardChannel, args, reply)
    })
    .flags(ASKS)
    .doc("7.0.0", "[shardchannel ...]", "Counts the subscribers of shard channels."),
    Spec::new("pubsub|numpat", 2, numpat).flags(ASKS).doc(
        "2.8.0",
        "",
        "Counts the patterns that have subscribers.",
    ),
    Spec::new("pubsub|help", 2, help).flags(&[F::LOADING, F::STALE]).doc(
        "6.2.0",
        "",
        "Lists the subcommands.",
    ),
];

/// The three ways to subscribe.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Audience {
    Channel,
    Pattern,
    ShardChannel,
}

impl Audience {
    pub(crate) const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::ShardChannel];
}

type Subscribers = HashMap<Box<[u8]>, BTreeSet<ClientId>>;

/// Each reading thread has a lock of its own, so that publishers on different cores share nothing.
#[derive(Debug, Default)]
pub(crate) struct PubSub(ShardedLock<[Subscribers; 3]>);

impl PubSub {
    pub(crate) fn subscribe(&self, audience: Audience, name: &[u8], client: ClientId) {
        let mut all = self.0.write().unwrap_or_else(PoisonError::into_inner);
        all[audience as usize].entry(name.into()).or_default().insert(client);
    }

    pub(crate) fn unsubscribe(&self, audience: Audience, name: &[u8], client: ClientId) {
        let names = &mut self.0.write().unwrap_or_else(PoisonError::into_inner)[audience as usize];
        if names.get_mut(name).is_some_and(|clients| clients.remove(&client) && clients.is_empty())
        {
            names.remove(name);
        }
    }

    /// How many channels or patterns have subscribers.
    pub(crate) fn count(&self, audience: Audience) -> usize {
        self.read()[audience as usize].len()
    }

    /// Returns how many deliveries it made.
    pub(crate) fn publish(
        &self,
        audience: Audience,
        channel: &[u8],
        message: &[u8],
        effects: &mut Effects,
        env: &Environment,
    ) -> usize {
        let all = self.read();
        let mut count = 0;
        let mut deliver = |clients: &BTreeSet<ClientId>, parts: &[&[u8]]| {
            let mut encoded = Reply::default();
            encoded.bulks(parts);
            let body = Bytes::from(encoded.into_bytes()).slice(1..);
            for &to in clients {
                effects.deliveries.push(to, Parcel::Message(body.clone()), env);
            }
            count += clients.len();
        };
        if let Some(clients) = all[audience as usize].get(channel) {
            let kind = if audience == Audience::Channel { "message" } else { "smessage" };
            deliver(clients, &[kind.as_bytes(), channel, message]);
        }
        if audience == Audience::Channel {
            for (pattern, clients) in &all[Audience::Pattern as usize] {
                if glob::matches(pattern, channel, false) {
                    deliver(clients, &[b"pmessage", pattern, channel, message]);
                }
            }
        }
        count
    }

    fn read(&self) -> ShardedLockReadGuard<'_, [Subscribers; 3]> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }
}

fn publish(cx: &mut Context, audience: Audience, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.count(cx.env.pubsub.publish(audience, args[1], args[2], cx.effects, cx.env));
    cx.log_verbatim();
    Ok(())
}

fn list(cx: &mut Context, audience: Audience, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    if args.len() > 3 {
        return Err(Error::misuse("PUBSUB", args[1]));
    }
    let all = cx.env.pubsub.read();
    let wanted =
        |name: &[u8]| args.get(2).is_none_or(|pattern| glob::matches(pattern, name, false));
    reply.bulks(all[audience as usize].keys().filter(|name| wanted(name)).collect::<Vec<_>>());
    Ok(())
}

fn count(cx: &mut Context, audience: Audience, args: &[&[u8]], reply: &mut Reply) -> Result<()> {
    let all = cx.env.pubsub.read();
    reply.array(2 * (args.len() - 2));
    for name in &args[2..] {
        reply.bulk(name);
        reply.count(all[audience as usize].get(*name).map_or(0, BTreeSet::len));
    }
    Ok(())
}

fn numpat(cx: &mut Context, _: &[&[u8]], reply: &mut Reply) -> Result<()> {
    reply.count(cx.env.pubsub.count(Audience::Pattern));
    Ok(())
}

fn help(_: &mut Context, _: &[&[u8]], reply: &mut Reply) -> Result<()> {
    super::help::write("pubsub", COMMANDS, reply);
    Ok(())
}
