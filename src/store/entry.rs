//! A key and its value in one allocation, behind one word.
//!
//! ```text
//! word:        | fingerprint: 16 | address: 47 | has an expiry: 1 |
//! allocation:  | header: 8 | expiry: 8, if any | payload, if any | key | inline string |
//! ```
//!
//! A short string has no payload and follows its key, so a `GET` touches one allocation. The table
//! reads the fingerprint and the expiry bit without touching any.

use std::alloc::{self, Layout};
use std::mem::ManuallyDrop;
use std::ptr::{self, NonNull};

use bytes::Bytes;

use super::defrag::{Block, Extent, Parts, Visitor};
use super::value::with_type;
use super::{Buffer, Hash, Kind, List, Payload, Set, SortedSet, Value, ValueRef};

const FINGERPRINT_SHIFT: u32 = 48;
const EXPIRY_BIT: usize = 1;
const ADDRESS_MASK: usize = (1 << FINGERPRINT_SHIFT) - 1 - EXPIRY_BIT;
const WORD: usize = 8;

/// Both lengths of an inline string share `Header::lengths`.
const MAX_INLINE: usize = u16::MAX as usize;

const KIND_MASK: u32 = 0b111;
const INLINE: u32 = 1 << 3;
const GENERATION: u32 = 1 << 4;
const ACCESS_SHIFT: u32 = 8;

#[repr(C)]
struct Header {
    /// The kind, `INLINE`, `GENERATION`, and 24 bits of access history for eviction.
    state: u32,
    /// The key's length; for an inline string, the value's in the upper half.
    lengths: u32,
}

#[derive(Debug)]
pub struct Entry(NonNull<u8>);

// SAFETY: an entry owns its allocation like a `Box`, and every `Payload` is `Send` and `Sync`.
unsafe impl Send for Entry {}
// SAFETY: as above; nothing is changed through a shared reference.
unsafe impl Sync for Entry {}

impl Entry {
    pub fn new(key: &[u8], value: Value, expiry: Option<i64>) -> Self {
        match value {
            Value::String(bytes) if fits_inline(key, &bytes) => Self::inline(key, &bytes, expiry),
            Value::String(bytes) => Self::holding(key, bytes, expiry),
            Value::List(list) => Self::holding(key, list, expiry),
            Value::Set(set) => Self::holding(key, set, expiry),
            Value::SortedSet(set) => Self::holding(key, set, expiry),
            Value::Hash(hash) => Self::holding(key, hash, expiry),
            Value::Stream(stream) => Self::holding(key, stream, expiry),
        }
    }

    #[inline]
    pub fn from_string(key: &[u8], value: &[u8], expiry: Option<i64>) -> Self {
        if fits_inline(key, value) {
            Self::inline(key, value, expiry)
        } else {
            Self::holding(key, Buffer::from(value.to_vec()), expiry)
        }
    }

    pub(crate) fn holding<T: Payload>(key: &[u8], payload: T, expiry: Option<i64>) -> Self {
        const { assert!(align_of::<T>() <= WORD) };
        let lengths = u32::try_from(key.len()).expect("a key is shorter than its request");
        let header = Header { state: T::KIND as u32, lengths };
        Self::assemble(header, expiry, payload, key, &[])
    }

    #[inline]
    fn inline(key: &[u8], value: &[u8], expiry: Option<i64>) -> Self {
        let lengths = (key.len() | value.len() << 16) as u32;
        Self::assemble(
            Header { state: Kind::String as u32 | INLINE, lengths },
            expiry,
            (),
            key,
            value,
        )
    }

    #[inline]
    fn assemble<T>(
        header: Header,
        expiry: Option<i64>,
        payload: T,
        key: &[u8],
        value: &[u8],
    ) -> Self {
        let payload_at = WORD + if expiry.is_some() { WORD } else { 0 };
        let key_at = payload_at + size_of::<T>();
        let layout = layout(key_at + key.len() + value.len());
        // SAFETY: the layout is not empty, and the parts are written back to back within it. Those
        // that need alignment start at multiples of a word.
        let base = unsafe {
            let Some(base) = NonNull::new(alloc::alloc(layout)) else {
                alloc::handle_alloc_error(layout)
            };
            base.cast().write(header);
            if let Some(expiry) = expiry {
                base.add(WORD).cast().write(expiry);
            }
            base.add(payload_at).cast().write(payload);
            ptr::copy_nonoverlapping(key.as_ptr(), base.add(key_at).as_ptr(), key.len());
            let value_at = base.add(key_at + key.len());
            ptr::copy_nonoverlapping(value.as_ptr(), value_at.as_ptr(), value.len());
            base
        };
        assert!(base.addr().get() & !ADDRESS_MASK == 0, "heap addresses fit in 48 bits");
        Self(base.map_addr(|address| address | usize::from(expiry.is_some())))
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        // SAFETY: `assemble` wrote the key there, and `&self` keeps it alive.
        unsafe { std::slice::from_raw_parts(self.at(self.key_offset()), self.lengths().0) }
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        match self.header().state & KIND_MASK {
            0 => Kind::String,
            1 => Kind::List,
            2 => Kind::Set,
            3 => Kind::SortedSet,
            4 => Kind::Hash,
            _ => Kind::Stream,
        }
    }

    /// Whether this is a string that lies in the entry itself.
    #[inline]
    pub(crate) fn is_inline(&self) -> bool {
        self.header().state & INLINE != 0
    }

    #[inline]
    pub fn string(&self) -> Option<&[u8]> {
        if !self.is_inline() {
            return self.get::<Buffer>().map(|buffer| &buffer[..]);
        }
        let (key, value) = self.lengths();
        // SAFETY: `assemble` wrote the value there, and `&self` keeps it alive.
        Some(unsafe { std::slice::from_raw_parts(self.at(self.payload_offset() + key), value) })
    }

    /// A string that is not inline, without a copy. The bytes never change: while they are held, a
    /// write to the key copies the string.
    pub(crate) fn share_string(&self) -> Option<Bytes> {
        self.get().map(Buffer::share)
    }

    #[inline]
    pub fn get<T: Payload>(&self) -> Option<&T> {
        // SAFETY: the kind says that `assemble` wrote a `T` there.
        self.holds::<T>().then(|| unsafe { &*self.at(self.payload_offset()).cast() })
    }

    #[inline]
    pub fn get_mut<T: Payload>(&mut self) -> Option<&mut T> {
        // SAFETY: as in `get`, and `&mut self` is exclusive.
        self.holds::<T>().then(|| unsafe { &mut *self.at(self.payload_offset()).cast() })
    }

    /// The string, moved out of line if need be so that it can grow.
    pub(crate) fn string_mut(&mut self) -> Option<&mut Buffer> {
        if self.is_inline() {
            let buffer = Buffer::from(self.string()?.to_vec());
            self.succeed(Self::holding(self.key(), buffer, self.expiry()));
        }
        self.get_mut()
    }

    /// Replaces an inline string by one of the same length. Returns whether it could.
    #[inline]
    pub(crate) fn overwrite(&mut self, value: &[u8]) -> bool {
        let (key, len) = self.lengths();
        let fits = self.is_inline() && len == value.len();
        if fits {
            let target = self.at(self.payload_offset() + key);
            // SAFETY: the old value has the same length, and `&mut self` is exclusive.
            unsafe { ptr::copy_nonoverlapping(value.as_ptr(), target, len) };
        }
        fits
    }

    pub fn value(&self) -> ValueRef<'_> {
        let value = match self.kind() {
            Kind::String => self.string().map(ValueRef::String),
            Kind::List => self.get().map(ValueRef::List),
            Kind::Set => self.get().map(ValueRef::Set),
            Kind::SortedSet => self.get().map(ValueRef::SortedSet),
            Kind::Hash => self.get().map(ValueRef::Hash),
            Kind::Stream => self.get().map(ValueRef::Stream),
        };
        value.expect("the kind names the payload")
    }

    /// A copy of the value. A big one shares its chunks with the original.
    pub(crate) fn to_value(&self) -> Value {
        let payload = with_type!(self.kind(), T => self.get::<T>().cloned().map(Value::from));
        payload.unwrap_or_else(|| self.string().unwrap_or_default().to_vec().into())
    }

    pub(crate) fn into_value(mut self) -> Value {
        let payload =
            with_type!(self.kind(), T => self.get_mut::<T>().map(std::mem::take).map(Value::from));
        payload.unwrap_or_else(|| self.to_value())
    }

    #[inline]
    pub(crate) fn has_expiry(&self) -> bool {
        self.0.addr().get() & EXPIRY_BIT != 0
    }

    /// When the key expires, in Unix milliseconds.
    #[inline]
    pub fn expiry(&self) -> Option<i64> {
        // SAFETY: the bit says that `assemble` wrote an expiry there.
        self.has_expiry().then(|| unsafe { self.at(WORD).cast::<i64>().read() })
    }

    #[inline]
    pub(crate) fn is_expired(&self, now: i64) -> bool {
        self.expiry().is_some_and(|expiry| now > expiry)
    }

    pub(super) fn set_expiry(&mut self, expiry: Option<i64>) {
        match (self.has_expiry(), expiry) {
            (false, None) => {}
            // SAFETY: the bit says that there is room for it, and `&mut self` is exclusive.
            (true, Some(expiry)) => unsafe { self.at(WORD).cast::<i64>().write(expiry) },
            _ if self.is_inline() => {
                self.succeed(Self::inline(self.key(), self.string().unwrap_or_default(), expiry));
            }
            _ => with_type!(self.kind(), T => {
                let payload = self.get_mut::<T>().map(std::mem::take).unwrap_or_default();
                self.succeed(Self::holding(self.key(), payload, expiry));
            }),
        }
    }

    /// 24 bits that the eviction policy keeps.
    #[inline]
    pub(crate) fn access(&self) -> u32 {
        self.header().state >> ACCESS_SHIFT
    }

    #[inline]
    pub(crate) fn set_access(&mut self, access: u32) {
        let state = &mut self.header_mut().state;
        *state = *state & ((1 << ACCESS_SHIFT) - 1) | access << ACCESS_SHIFT;
    }

    /// The size of the entry's own allocation, without what its payload owns.
    pub fn size(&self) -> usize {
        let (key, value) = self.lengths();
        self.key_offset() + key + value
    }

    #[inline]
    pub(super) fn generation(&self) -> bool {
        self.header().state & GENERATION != 0
    }

    #[inline]
    pub(super) fn set_generation(&mut self, generation: bool) {
        let state = &mut self.header_mut().state;
        *state = *state & !GENERATION | if generation { GENERATION } else { 0 };
    }

    #[inline]
    pub(super) fn fingerprint(&self) -> u16 {
        (self.0.addr().get() >> FINGERPRINT_SHIFT) as u16
    }

    #[inline]
    pub(super) fn set_fingerprint(&mut self, fingerprint: u16) {
        let low = (1 << FINGERPRINT_SHIFT) - 1;
        let high = usize::from(fingerprint) << FINGERPRINT_SHIFT;
        let word = self.0.as_ptr().map_addr(|word| word & low | high);
        // SAFETY: the address bits are kept, and they are not all zero.
        self.0 = unsafe { NonNull::new_unchecked(word) };
    }

    /// Starts loading the header, a typical key and the start of the value.
    #[inline]
    pub(super) fn prefetch(&self) {
        prefetch(self.at(0));
        prefetch(self.at(64));
    }

    /// Puts a rebuilt copy in this entry's place.
    fn succeed(&mut self, mut successor: Self) {
        successor.set_fingerprint(self.fingerprint());
        successor.set_generation(self.generation());
        successor.set_access(self.access());
        *self = successor;
    }

    #[inline]
    fn holds<T: Payload>(&self) -> bool {
        self.header().state & (KIND_MASK | INLINE) == T::KIND as u32
    }

    #[inline]
    fn at(&self, offset: usize) -> *mut u8 {
        self.0.as_ptr().map_addr(|word| word & ADDRESS_MASK).wrapping_add(offset)
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: every allocation starts with a header.
        unsafe { &*self.at(0).cast() }
    }

    #[inline]
    fn header_mut(&mut self) -> &mut Header {
        // SAFETY: as in `header`, and `&mut self` is exclusive.
        unsafe { &mut *self.at(0).cast() }
    }

    /// Of the key and of the inline value.
    #[inline]
    fn lengths(&self) -> (usize, usize) {
        let lengths = self.header().lengths as usize;
        if self.is_inline() { (lengths & MAX_INLINE, lengths >> 16) } else { (lengths, 0) }
    }

    #[inline]
    fn payload_offset(&self) -> usize {
        WORD + WORD * usize::from(self.has_expiry())
    }

    #[inline]
    fn key_offset(&self) -> usize {
        let payload =
            if self.is_inline() { 0 } else { with_type!(self.kind(), T => size_of::<T>()) };
        self.payload_offset() + payload
    }
}

impl Block for Entry {
    fn extent(&self) -> Option<Extent> {
        Extent::of(self.at(0), self.size())
    }

    fn reallocate(&mut self) {
        let layout = layout(self.size());
        let old = self.at(0);
        // SAFETY: the layout is the old allocation's. Copying the bytes moves the payload, so the
        // old allocation is freed without dropping it.
        let base = unsafe {
            let Some(base) = NonNull::new(alloc::alloc(layout)) else {
                alloc::handle_alloc_error(layout)
            };
            ptr::copy_nonoverlapping(old, base.as_ptr(), layout.size());
            alloc::dealloc(old, layout);
            base
        };
        assert!(base.addr().get() & !ADDRESS_MASK == 0, "heap addresses fit in 48 bits");
        let tags = self.0.addr().get() & !ADDRESS_MASK;
        self.0 = base.map_addr(|address| address | tags);
    }
}

/// The parts of its value.
impl Parts for Entry {
    fn visit_part(&mut self, part: usize, visitor: &mut Visitor) -> Option<usize> {
        match self.kind() {
            Kind::String => {
                visitor.visit(self.get_mut::<Buffer>()?);
                None
            }
            Kind::List => self.get_mut::<List>()?.visit_part(part, visitor),
            Kind::Set => self.get_mut::<Set>()?.visit_part(part, visitor),
            Kind::SortedSet => self.get_mut::<SortedSet>()?.visit_part(part, visitor),
            Kind::Hash => self.get_mut::<Hash>()?.visit_part(part, visitor),
            // Its chunks come and go in order, which leaves few pages sparse.
            Kind::Stream => None,
        }
    }
}

impl Drop for Entry {
    #[inline]
    fn drop(&mut self) {
        let layout = layout(self.size());
        let payload = self.at(self.payload_offset());
        // SAFETY: the kind names the payload's type, the layout is the one that `assemble` used,
        // and nothing reads either afterwards.
        unsafe {
            if !self.is_inline() {
                with_type!(self.kind(), T => ManuallyDrop::<T>::drop(&mut *payload.cast()));
            }
            alloc::dealloc(self.at(0), layout);
        }
    }
}

fn fits_inline(key: &[u8], value: &[u8]) -> bool {
    key.len() <= MAX_INLINE && value.len() <= MAX_INLINE
}

#[inline]
fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, WORD).expect("an entry is far smaller than the address space")
}

/// Hints that the cache line at `address` will soon be read.
#[inline]
pub(super) fn prefetch<T>(address: *const T) {
    // SAFETY: a prefetch is only a hint, and never faults.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address.cast());
    }
    // SAFETY: as above.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rebuilding_keeps_every_part() {
        for (key, value) in [(3, 0), (0, 5), (MAX_INLINE, MAX_INLINE), (MAX_INLINE + 1, 1)] {
            let key = vec![b'k'; key];
            let mut value = vec![b'v'; value];
            let mut entry = Entry::from_string(&key, &value, None);
            entry.set_fingerprint(0xBEEF);
            entry.set_access(0xAB_CDEF);
            entry.set_generation(true);
            for expiry in [Some(7), Some(-9), None, Some(1)] {
                entry.set_expiry(expiry);
                entry.reallocate();
                assert_eq!((entry.key(), entry.string()), (&key[..], Some(&value[..])));
                assert_eq!(entry.expiry(), expiry);
                assert_eq!((entry.fingerprint(), entry.access()), (0xBEEF, 0xAB_CDEF));
                assert!(entry.generation());
                if expiry.is_none() {
                    entry.string_mut().unwrap().whole_mut().push(b'!');
                    value.push(b'!');
                }
            }
        }
    }

    #[test]
    fn dropping_an_entry_drops_its_payload() {
        let mut buffer = Buffer::from(vec![0]);
        let address = buffer.as_ptr();
        drop(Entry::holding(b"key", buffer.clone(), Some(1)));
        // A string that is still shared would be copied.
        assert_eq!(buffer.part_mut(0..1).as_ptr(), address);
    }
}
