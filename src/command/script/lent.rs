//! Lending the host to callbacks that Lua's C code stands in front of.

use std::cell::Cell;
use std::ptr::NonNull;

use super::host::Host;

#[derive(Default)]
pub(crate) struct Lent(Cell<Option<NonNull<dyn Host>>>);

impl Lent {
    /// Makes `host` available to [`Lent::with`] while `work` runs.
    pub(crate) fn during<T>(&self, host: &mut dyn Host, work: impl FnOnce() -> T) -> T {
        struct Reclaim<'a>(&'a Lent);
        impl Drop for Reclaim<'_> {
            fn drop(&mut self) {
                self.0.0.set(None);
            }
        }
        // SAFETY: only the lifetime changes, and `Reclaim` removes the pointer before it ends.
        let host = unsafe {
            std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(NonNull::from(host))
        };
        self.0.set(Some(host));
        let _reclaim = Reclaim(self);
        work()
    }

    /// `None` if no host is lent, or it is in use.
    pub(super) fn with<T>(&self, work: impl FnOnce(&mut dyn Host) -> T) -> Option<T> {
        let mut host = self.0.take()?;
        // SAFETY: `during` still borrows the host, and the cell is empty while this reference lives.
        let result = work(unsafe { host.as_mut() });
        self.0.set(Some(host));
        Some(result)
    }
}
