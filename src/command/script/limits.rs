//! Holding a run to its limits: stopping it, and collecting its garbage in time.

use std::time::Instant;

use super::raise::Raise;
use super::stack::Lua;
use crate::command::Error;

/// Lets the host have its say, and keeps garbage from counting against the limit.
pub(super) fn tick(lua: &mut Lua<'_>) -> Result<(), Raise> {
    let session = lua.session;
    if session.stop.borrow().is_none() {
        let late = session.deadline.get().is_some_and(|deadline| Instant::now() > deadline);
        let stop = match late {
            true => Some(Error::new("ERR FUNCTION LOAD timeout")),
            false => session.host.with(|host| host.tick()).and_then(Result::err),
        };
        session.stop.replace(stop);
    }
    make_room(lua);
    session.stop.borrow().clone().map_or(Ok(()), |error| Err(error.into()))
}

/// Collects garbage if the limit is drawing near.
#[inline]
pub(crate) fn make_room(lua: &Lua<'_>) {
    if lua.session.is_due_for_collection() {
        lua.collect_garbage();
        lua.session.plan_collection();
    }
}
