//! Moves data out of sparse pages, so that the allocator can give those back.
//!
//! A page of the allocator holds blocks of one size, and one live block keeps all of it. After most
//! keys are deleted, the rest pin pages that values of another size cannot use.
//!
//! Every shard walks its data twice. The first walk fills a [`Census`] of how full each page is.
//! The second allocates anew each block that lies in a sparse page. The allocator fills one page
//! after another, and the census follows the moves, so those pages stay and the others drain.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::Instant;

use super::{Cursor, DbIndex, Entry, Key, Keyspace, Table, memory};

/// mimalloc's pages are made of slices of this size, and are aligned to their own.
const SLICE: usize = 64 << 10;
/// The largest block of each kind of page, and the page's size. A larger block has its own.
const PAGES: [(usize, usize); 3] =
    [(10 << 10, SLICE), (80 << 10, 8 * SLICE), (512 << 10, 64 * SLICE)];

/// The count of a page that has no free block.
const FULL: usize = 1 << 14;
const SPARSE: std::ops::Range<usize> = 1..FULL * 3 / 4;

/// Slots walked between looks at the clock.
const STEP: usize = 16;

/// An owner of one allocation, to which nothing else points.
pub(super) trait Block {
    /// `None` if there is nothing to move.
    fn extent(&self) -> Option<Extent>;

    /// Moves to a new allocation, unless the old one is shared.
    fn reallocate(&mut self);
}

/// Where a block lies, in a page that it shares with others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Extent {
    address: usize,
    size: usize,
    page_size: usize,
}

impl Extent {
    pub(super) fn of<T>(start: *const T, bytes: usize) -> Option<Self> {
        let size = memory::rounded(bytes);
        let &(_, page_size) = PAGES.iter().find(|(largest, _)| (1..=*largest).contains(&bytes))?;
        Some(Self { address: start.addr(), size, page_size })
    }

    /// How much of its page it fills.
    fn weight(self) -> u16 {
        (self.size * FULL / self.page_size) as u16
    }
}

/// How full the page of each slice is. All shards share one, as they can share pages. It is only a
/// guide: a wrong count costs a needless move, or leaves a page sparse.
#[derive(Debug)]
pub(crate) struct Census(Box<[AtomicU16]>);

impl Census {
    /// For a heap that spans about so many bytes. Slices that lie further apart may share a count.
    pub(crate) fn new(span: u64) -> Self {
        let slices = (2 * span as usize / SLICE).next_power_of_two().max(1 << 15);
        Self((0..slices).map(|_| AtomicU16::new(0)).collect())
    }

    /// About how many bytes are free in sparse pages.
    pub(crate) fn reclaimable(&self) -> u64 {
        let stride = (self.0.len() >> 16) | 1;
        let counts = self.0.iter().step_by(stride).map(|count| usize::from(count.load(Relaxed)));
        let free: usize = counts.filter(|it| SPARSE.contains(it)).map(|count| FULL - count).sum();
        (free * stride * (SLICE / FULL)) as u64
    }

    fn counts(&self, extent: Extent) -> &[AtomicU16] {
        let first = (extent.address & !(extent.page_size - 1)) / SLICE;
        &self.0[first & (self.0.len() - 1)..][..extent.page_size / SLICE]
    }

    fn is_sparse(&self, extent: Extent) -> bool {
        SPARSE.contains(&self.counts(extent)[0].load(Relaxed).into())
    }

    fn add(&self, extent: Extent) {
        for count in self.counts(extent) {
            count.fetch_add(extent.weight(), Relaxed);
        }
    }

    /// A page stays sparse however many leave it, since it may have blocks that came after the count.
    fn remove(&self, extent: Extent) {
        for count in self.counts(extent) {
            count.store(count.load(Relaxed).saturating_sub(extent.weight()).max(1), Relaxed);
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Count,
    Move,
}

/// Does a phase's work on each block that it is shown.
#[derive(Debug)]
pub(crate) struct Visitor<'a> {
    census: &'a Census,
    phase: Phase,
    pub moved: u64,
    /// Blocks that were considered for a move, and stayed.
    pub left: u64,
}

impl<'a> Visitor<'a> {
    pub(crate) fn new(census: &'a Census, phase: Phase) -> Self {
        Self { census, phase, moved: 0, left: 0 }
    }

    pub(super) fn visit(&mut self, block: &mut impl Block) {
        let Some(old) = block.extent() else { return };
        if self.phase == Phase::Count {
            return self.census.add(old);
        }
        if self.census.is_sparse(old) {
            block.reallocate();
        }
        match block.extent() {
            Some(new) if new != old => {
                self.census.remove(old);
                self.census.add(new);
                self.moved += 1;
            }
            _ => self.left += 1,
        }
    }
}

/// A value whose blocks are visited in parts, each of which takes little time.
pub(super) trait Parts {
    /// Visits one part, of which the first is 0. Returns the next, if there may be one.
    fn visit_part(&mut self, part: usize, visitor: &mut Visitor) -> Option<usize>;
}

/// How far one shard has got. Writes between its slices can only make it skip or repeat a block.
#[derive(Debug, Default)]
pub(crate) struct Walk {
    db: u32,
    stage: Stage,
    /// Large values that the last step came across, and the part at which each goes on.
    unfinished: Vec<(Box<[u8]>, usize)>,
}

#[derive(Clone, Copy, Debug)]
enum Stage {
    Segments(usize),
    Entries(Cursor),
    End,
}

impl Default for Stage {
    fn default() -> Self {
        Self::Segments(0)
    }
}

impl Walk {
    /// Goes on until about `deadline`. Returns whether it has reached the end.
    pub(crate) fn advance(
        &mut self,
        keyspace: &mut Keyspace,
        visitor: &mut Visitor,
        deadline: Instant,
    ) -> bool {
        while let Some(table) = keyspace.table_to_defragment(DbIndex(self.db)) {
            self.step(table, visitor);
            if Instant::now() >= deadline {
                return false;
            }
        }
        true
    }

    fn step(&mut self, table: &mut Table, visitor: &mut Visitor) {
        if let Some((key, part)) = self.unfinished.pop() {
            let place = table.find(Key::new(&key));
            let next = place.and_then(|place| table[place].visit_part(part, visitor));
            return self.unfinished.extend(next.map(|part| (key, part)));
        }
        self.stage = match self.stage {
            Stage::Segments(number) => match table.visit_part(number, visitor) {
                Some(next) => Stage::Segments(next),
                None => Stage::Entries(Cursor::default()),
            },
            Stage::Entries(cursor) => {
                let mut places = Vec::with_capacity(2 * STEP);
                let next = table.scan(cursor, STEP, |place| places.push(place));
                for place in places {
                    self.begin_entry(&mut table[place], visitor);
                }
                next.map_or(Stage::End, Stage::Entries)
            }
            Stage::End => {
                self.db += 1;
                Stage::default()
            }
        };
    }

    fn begin_entry(&mut self, entry: &mut Entry, visitor: &mut Visitor) {
        visitor.visit(entry);
        if let Some(part) = entry.visit_part(0, visitor) {
            self.unfinished.push((entry.key().into(), part));
        }
    }
}
