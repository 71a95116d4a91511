//! A run of a stream's entries in one allocation.
//!
//! ```text
//! chunk:  name ... | entry ...
//! entry:  millis after the base | sequence | size of the rest | value ...
//!    or:  millis after the base | sequence | size of the rest | fields | name, value ...
//! ```
//!
//! Entries mostly have the same field names, so those are kept once. The lowest bit of an entry's
//! size says that it has its own. Numbers take seven bits a byte, and a string follows its length.

use super::Id;

const MORE: u8 = 0x80;

#[derive(Clone, Debug)]
pub struct Chunk {
    bytes: Vec<u8>,
    /// No entry's ID is less.
    base: Id,
    name_count: usize,
    /// Where the first entry starts. Trimming only moves this.
    start: usize,
    len: usize,
    /// Counts the entries that were deleted too, so that chunks end where Redis's nodes do.
    appended: usize,
}

impl Chunk {
    pub fn new(base: Id, names: impl Iterator<Item: AsRef<[u8]>>) -> Self {
        let mut bytes = Vec::new();
        let mut name_count = 0;
        for name in names {
            put_string(&mut bytes, name.as_ref());
            name_count += 1;
        }
        Self { start: bytes.len(), bytes, base, name_count, len: 0, appended: 0 }
    }

    pub fn base(&self) -> Id {
        self.base
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The field names that entries can share.
    pub fn names(&self) -> Strings<'_> {
        Strings { bytes: &self.bytes, left: self.name_count }
    }

    pub fn iter(&self) -> Iter<'_> {
        Iter { chunk: self, rest: &self.bytes[self.start..] }
    }

    /// Appends an entry with one value for each of the chunk's names.
    pub(crate) fn push_values(&mut self, id: Id, values: impl Iterator<Item: AsRef<[u8]>> + Clone) {
        self.push(id, None, values);
    }

    /// Appends an entry of alternating names and values.
    pub(crate) fn push_fields(
        &mut self,
        id: Id,
        fields: impl ExactSizeIterator<Item: AsRef<[u8]>> + Clone,
    ) {
        self.push(id, Some(fields.len() as u64 / 2), fields);
    }

    fn push(
        &mut self,
        id: Id,
        own_fields: Option<u64>,
        strings: impl Iterator<Item: AsRef<[u8]>> + Clone,
    ) {
        let lens = strings.clone().map(|string| string.as_ref().len());
        let size = lens.map(|len| number_size(len as u64) + len).sum::<usize>()
            + own_fields.map_or(0, number_size);
        let header = [
            id.millis - self.base.millis,
            id.sequence,
            (size as u64) << 1 | u64::from(own_fields.is_some()),
        ];
        self.bytes.reserve(header.map(number_size).iter().sum::<usize>() + size);
        for number in header.into_iter().chain(own_fields) {
            put_number(&mut self.bytes, number);
        }
        for string in strings {
            put_string(&mut self.bytes, string.as_ref());
        }
        self.len += 1;
        self.appended += 1;
    }

    pub(super) fn appended(&self) -> usize {
        self.appended
    }

    pub(super) fn size(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.bytes.capacity()
    }

    /// Gives back the room for further entries.
    pub(super) fn seal(&mut self) {
        self.bytes.shrink_to_fit();
    }

    /// Removes up to `count` entries from the front.
    pub(super) fn remove_first(&mut self, count: usize) {
        let mut entries = self.iter();
        let removed = entries.by_ref().take(count).count();
        self.start = entries.offset();
        self.len -= removed;
    }

    /// Returns whether the entry was there.
    pub(super) fn remove(&mut self, id: Id) -> bool {
        let mut entries = self.iter();
        let mut start = self.start;
        while let Some(entry) = entries.next() {
            let end = entries.offset();
            if entry.id == id {
                self.bytes.drain(start..end);
                self.len -= 1;
                return true;
            }
            start = end;
        }
        false
    }
}

#[derive(Clone, Debug)]
pub struct Iter<'a> {
    chunk: &'a Chunk,
    rest: &'a [u8],
}

impl Iter<'_> {
    fn offset(&self) -> usize {
        self.chunk.bytes.len() - self.rest.len()
    }
}

impl<'a> Iterator for Iter<'a> {
    type Item = EntryRef<'a>;

    #[inline]
    fn next(&mut self) -> Option<EntryRef<'a>> {
        let millis = self.chunk.base.millis + take_number(&mut self.rest)?;
        let id = Id::new(millis, take_number(&mut self.rest)?);
        let size = take_number(&mut self.rest)?;
        let body = self.rest.split_off(..(size >> 1) as usize)?;
        Some(EntryRef { id, body, names_in: (size & 1 == 0).then_some(self.chunk) })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct EntryRef<'a> {
    pub id: Id,
    body: &'a [u8],
    names_in: Option<&'a Chunk>,
}

impl<'a> EntryRef<'a> {
    /// Whether its field names are those of its chunk.
    pub(crate) fn shares_names(&self) -> bool {
        self.names_in.is_some()
    }

    /// The name and value of each field.
    #[inline]
    pub fn fields(&self) -> Fields<'a> {
        let mut bytes = self.body;
        let left = match self.names_in {
            Some(chunk) => chunk.name_count,
            None => 2 * take_number(&mut bytes).unwrap_or(0) as usize,
        };
        Fields { names: self.names_in.map(Chunk::names), strings: Strings { bytes, left } }
    }
}

#[derive(Clone, Debug)]
pub struct Fields<'a> {
    names: Option<Strings<'a>>,
    strings: Strings<'a>,
}

impl<'a> Iterator for Fields<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let name = self.names.as_mut().unwrap_or(&mut self.strings).next()?;
        Some((name, self.strings.next()?))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let left = self.names.as_ref().map_or(self.strings.left / 2, |names| names.left);
        (left, Some(left))
    }
}

impl ExactSizeIterator for Fields<'_> {}

#[derive(Clone, Debug)]
pub struct Strings<'a> {
    bytes: &'a [u8],
    left: usize,
}

impl<'a> Iterator for Strings<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.left = self.left.checked_sub(1)?;
        let len = take_number(&mut self.bytes)?;
        self.bytes.split_off(..len as usize)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Strings<'_> {}

fn number_size(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

#[inline]
fn put_number(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= MORE.into() {
        bytes.push(number as u8 | MORE);
        number >>= 7;
    }
    bytes.push(number as u8);
}

#[inline]
fn put_string(bytes: &mut Vec<u8>, string: &[u8]) {
    put_number(bytes, string.len() as u64);
    bytes.extend_from_slice(string);
}

#[inline]
fn take_number(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    let mut shift = 0;
    loop {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & !MORE) << shift;
        if byte & MORE == 0 {
            return Some(number);
        }
        shift += 7;
    }
}
