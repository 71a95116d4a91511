//! `CLIENT TRACKING`: a connection's side of client-side caching.

use super::client::{OWN, switch};
use super::{Run, ServerCommand};
use crate::command::tracking::Tracker;
use crate::command::{ClientId, Error, Result, Spec, arg};
use crate::engine::Hold;
use crate::resp::Reply;
use crate::server::Core;
use crate::server::client::Client;

pub const COMMANDS: &[ServerCommand] = &[
    (
        Spec::server("client|tracking", -3).flags(OWN).doc(
            "6.0.0",
            "<ON|OFF> [REDIRECT client-id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
            "Asks to be told when keys that the connection may have cached change.",
        ),
        Run::Full(tracking),
    ),
    (
        Spec::server("client|caching", 3).flags(OWN).doc(
            "6.0.0",
            "<YES|NO>",
            "Says whether the keys of the next command are tracked.",
        ),
        Run::Local(caching),
    ),
    (
        Spec::server("client|getredir", 2).flags(OWN).doc(
            "6.0.0",
            "",
            "Gives the ID of the connection that gets this one's invalidations.",
        ),
        Run::Local(getredir),
    ),
    (
        Spec::server("client|trackinginfo", 2).flags(OWN).doc("6.2.0", "", "Describes the connection's tracking."),
        Run::Local(trackinginfo),
    ),
];

/// Which keys a client is told about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Reads,
    OptIn,
    OptOut,
    Broadcast,
}

impl Client {
    /// Sets whether `CLIENT CACHING` has made an exception of the next command.
    pub(in crate::server) fn set_caching(&mut self, is_exception: bool) {
        self.modes.caching = is_exception;
        self.caller.tracks = match self.modes.tracking {
            Some(Scope::Reads) => true,
            Some(Scope::OptIn) => is_exception,
            Some(Scope::OptOut) => !is_exception,
            Some(Scope::Broadcast) | None => false,
        };
    }

    /// `key` is `None` for all keys.
    pub(in crate::server) fn invalidate(&mut self, key: Option<&[u8]>, redirected: bool) {
        if self.reply.is_resp3() && (redirected || self.modes.tracking.is_some()) {
            self.reply.push(2);
            self.reply.bulk("invalidate");
        } else if redirected && self.is_subscribed() {
            self.reply.push(3);
            self.reply.bulk("message");
            self.reply.bulk("__redis__:invalidate");
        } else {
            return;
        }
        match key {
            Some(key) => self.reply.bulks([key]),
            None => self.reply.null(),
        }
    }

    pub(in crate::server) fn report_lost_redirect(&mut self, gone: ClientId) {
        if self.reply.is_resp3() {
            self.reply.push(2);
            self.reply.bulk("tracking-redir-broken");
            self.reply.int(gone.0 as i64);
        }
    }
}

impl Core {
    pub(in crate::server) fn stop_tracking(&mut self, client: &mut Client) {
        if client.modes.tracking.take().is_none() {
            return;
        }
        client.set_caching(false);
        self.rules.env.trackers.write().remove(client.id());
        let is_unused = |core: &Self| core.rules.env.trackers.read().client_count() == 0;
        if is_unused(self) {
            self.exclusively(move |core, hold| {
                if core.rules.env.tracks && is_unused(core) {
                    hold.shards.iter_mut().for_each(|shard| shard.forget_tracked());
                    core.change_rules(hold, |rules| rules.env.tracks = false);
                }
            });
        }
    }

    /// On each tick: brings this core's shard closer to a limit that has been lowered.
    pub(in crate::server) fn trim_tracked(&mut self) {
        if self.rules.env.tracks {
            self.on_own_shard(|core, hold| hold.context(&core.rules.env).trim_tracked(core.id));
        }
    }

    pub(super) fn tracker(&self, client: &Client) -> Option<Tracker> {
        client.modes.tracking.and_then(|_| self.rules.env.trackers.read().get(client.id()).cloned())
    }
}

/// As `CLIENT GETREDIR` gives it.
pub(super) fn redirect_number(tracker: Option<&Tracker>) -> i64 {
    tracker.map_or(-1, |tracker| tracker.redirect.map_or(0, |id| id.0 as i64))
}

#[derive(Default)]
struct Options<'a> {
    redirect: Option<ClientId>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

impl<'a> Options<'a> {
    fn parse(words: &[&'a [u8]]) -> Result<Self> {
        let (mut options, mut words) = (Self::default(), words.iter());
        while let Some(word) = words.next() {
            match arg::keyword(word).as_str() {
                "REDIRECT" => {
                    let id = arg::next(&mut words)?;
                    if options.redirect.is_some() {
                        return Err(Error::new(
                            "ERR A client can only redirect to a single other client",
                        ));
                    }
                    options.redirect = Some(ClientId(arg::int(id)? as u64));
                }
                "PREFIX" => options.prefixes.push(arg::next(&mut words)?),
                "BCAST" => options.broadcast = true,
                "OPTIN" => options.opt_in = true,
                "OPTOUT" => options.opt_out = true,
                "NOLOOP" => options.no_loop = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    fn scope(&self, old: Option<Scope>) -> Result<Scope> {
        let refusal = if !self.broadcast && !self.prefixes.is_empty() {
            "ERR PREFIX option requires BCAST mode to be enabled"
        } else if old.is_some_and(|old| (old == Scope::Broadcast) != self.broadcast) {
            "ERR You can't switch BCAST mode on/off before disabling tracking for this client, \
             and then re-enabling it with a different mode."
        } else if self.broadcast && (self.opt_in || self.opt_out) {
            "ERR OPTIN and OPTOUT are not compatible with BCAST"
        } else if self.opt_in && self.opt_out {
            "ERR You can't specify both OPTIN mode and OPTOUT mode"
        } else if self.opt_in && old == Some(Scope::OptOut)
            || self.opt_out && old == Some(Scope::OptIn)
        {
            "ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, \
             and then re-enabling it with a different mode."
        } else {
            return Ok(match self {
                Self { broadcast: true, .. } => Scope::Broadcast,
                Self { opt_in: true, .. } => Scope::OptIn,
                Self { opt_out: true, .. } => Scope::OptOut,
                _ => Scope::Reads,
            });
        };
        Err(Error::new(refusal))
    }
}

/// Adds prefixes, none of which may begin with another.
fn add_prefixes(tracker: &mut Tracker, new: &[&[u8]]) -> Result<()> {
    use std::ops::Bound::{Included, Unbounded};
    for (index, &prefix) in new.iter().enumerate() {
        // In a sorted set without overlaps, only a neighbour can overlap.
        let before = tracker.prefixes.range::<[u8], _>((Unbounded, Included(prefix))).next_back();
        let after = tracker.prefixes.range::<[u8], _>((Included(prefix), Unbounded)).next();
        let clash = before
            .filter(|it| prefix.starts_with(it))
            .or(after.filter(|it| it.starts_with(prefix)));
        if let Some(other) = clash {
            let (first, kind, second) = match new[..index].contains(&&**other) {
                true => (&**other, "another provided", prefix),
                false => (prefix, "an existing", &**other),
            };
            let [first, second] = [first, second].map(String::from_utf8_lossy);
            return Err(Error::owned(format!(
                "ERR Prefix '{first}' overlaps with {kind} prefix '{second}'. \
                 Prefixes for a single client must not overlap."
            )));
        }
        tracker.prefixes.insert(prefix.into());
    }
    Ok(())
}

fn tracking(core: &mut Core, client: &mut Client, hold: &mut Hold, args: &[&[u8]]) -> Result<()> {
    let options = Options::parse(&args[3..])?;
    if let Some(id) = options.redirect.filter(|id| *id != client.id()) {
        let mark = move |core: &mut Core| core.with_client(id, |_, it| it.modes.is_redirect = true);
        if !core.ask_all(hold, mark).contains(&Some(())) {
            return Err(Error::new("ERR The client ID you want redirect to does not exist"));
        }
    }
    if !switch(args[2], "on", "off")? {
        core.stop_tracking(client);
        client.reply.ok();
        return Ok(());
    }
    let scope = options.scope(client.modes.tracking)?;
    let prefixes = core.tracker(client).map(|old| old.prefixes).unwrap_or_default();
    let Options { redirect, no_loop, .. } = options;
    let mut tracker = Tracker { redirect, no_loop, prefixes, redirect_is_gone: false };
    add_prefixes(&mut tracker, &options.prefixes)?;
    if options.broadcast && options.prefixes.is_empty() {
        tracker.prefixes = [Box::default()].into();
    }
    let mut trackers = core.rules.env.trackers.write();
    trackers.remove(client.id());
    trackers.insert(client.id(), tracker);
    // The other end may have closed on its own core in the meantime.
    if let Some(id) = redirect.filter(|id| !core.rules.env.records().identities.contains_key(id)) {
        trackers.lose_redirect(id);
    }
    drop(trackers);
    if !core.rules.env.tracks {
        core.change_rules(hold, |rules| rules.env.tracks = true);
    }
    client.modes.tracking = Some(scope);
    client.set_caching(false);
    client.reply.ok();
    Ok(())
}

fn caching(_: &mut Core, client: &mut Client, args: &[&[u8]]) -> Result<()> {
    let scope = client.modes.tracking.ok_or(Error::new(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or \
         OPTOUT mode enabled",
    ))?;
    let (needed, refusal) = match switch(args[2], "yes", "no")? {
        true => (
            Scope::OptIn,
            "ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.",
        ),
        false => (
            Scope::OptOut,
            "ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.",
        ),
    };
    if scope != needed {
        return Err(Error::new(refusal));
    }
    client.set_caching(true);
    client.reply.ok();
    Ok(())
}

fn getredir(core: &mut Core, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    let number = redirect_number(core.tracker(client).as_ref());
    client.reply.int(number);
    Ok(())
}

fn trackinginfo(core: &mut Core, client: &mut Client, _: &[&[u8]]) -> Result<()> {
    let (tracker, scope, caching) =
        (core.tracker(client), client.modes.tracking, client.modes.caching);
    let flags = [
        (if scope.is_some() { "on" } else { "off" }, true),
        ("bcast", scope == Some(Scope::Broadcast)),
        ("optin", scope == Some(Scope::OptIn)),
        ("caching-yes", scope == Some(Scope::OptIn) && caching),
        ("optout", scope == Some(Scope::OptOut)),
        ("caching-no", scope == Some(Scope::OptOut) && caching),
        ("noloop", tracker.as_ref().is_some_and(|it| it.no_loop)),
        ("broken_redirect", tracker.as_ref().is_some_and(|it| it.redirect_is_gone)),
    ];
    let flags: Vec<_> = flags.iter().filter(|(_, is_set)| *is_set).collect();
    let reply: &mut Reply = &mut client.reply;
    reply.map(3);
    reply.bulk("flags");
    reply.set(flags.len());
    flags.iter().for_each(|(flag, _)| reply.bulk(flag));
    reply.bulk("redirect");
    reply.int(redirect_number(tracker.as_ref()));
    reply.bulk("prefixes");
    reply.bulks(tracker.unwrap_or_default().prefixes);
    Ok(())
}
