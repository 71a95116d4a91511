//! A place where one thread leaves a box for another.

use std::marker::PhantomData;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use super::sync::AtomicPtr;

pub(crate) struct Handoff<T>(AtomicPtr<T>, PhantomData<std::sync::Mutex<Box<T>>>);

impl<T> Handoff<T> {
    pub(crate) fn put(&self, value: Box<T>) {
        assert!(self.swap(Box::into_raw(value)).is_none(), "a handoff holds one thing");
    }

    pub(super) fn take(&self) -> Option<Box<T>> {
        self.swap(null_mut())
    }

    pub(crate) fn is_full(&self) -> bool {
        !self.0.load(Acquire).is_null()
    }

    fn swap(&self, new: *mut T) -> Option<Box<T>> {
        let old = self.0.swap(new, AcqRel);
        // SAFETY: a pointer in the handoff came from `Box::into_raw`, and the swap gives it to this
        // thread alone. The `Mutex` in the marker makes the handoff shareable only if `T` is `Send`.
        (!old.is_null()).then(|| unsafe { Box::from_raw(old) })
    }
}

impl<T> Default for Handoff<T> {
    fn default() -> Self {
        Self(AtomicPtr::new(null_mut()), PhantomData)
    }
}

impl<T> Drop for Handoff<T> {
    fn drop(&mut self) {
        self.take();
    }
}
