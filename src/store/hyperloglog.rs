//! HyperLogLog in Redis's format, which must match to the byte because it travels as a string.
//!
//! The header is `HYLL`, the encoding, three unused bytes and the last estimate, little-endian,
//! whose top bit marks it stale. Then come 16384 registers: six bits each, or [`sparse`] runs.

mod estimate;
pub(crate) mod sparse;

pub(crate) const REGISTERS: usize = 1 << INDEX_BITS;
const INDEX_BITS: u32 = 14;
const REGISTER_BITS: usize = 6;
const REGISTER_MASK: u16 = (1 << REGISTER_BITS) - 1;

const MAGIC: &[u8] = b"HYLL";
const ENCODING: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const CACHE: usize = 8;
const HEADER: usize = 16;
const STALE: u8 = 0x80;
const DENSE_LEN: usize = HEADER + REGISTERS * REGISTER_BITS / 8;

/// The runs of a sparse sketch do not add up to its registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Corrupt;

/// One byte for each register: the form in which sketches are merged.
pub(crate) struct Registers(pub [u8; REGISTERS]);

impl Default for Registers {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Registers {
    pub(crate) fn estimate(&self) -> i64 {
        let mut histogram = [0; _];
        for rank in self.0.iter() {
            histogram[usize::from(*rank)] += 1;
        }
        estimate::from_histogram(&histogram)
    }
}

/// A string whose header has been checked.
#[derive(Clone, Debug)]
pub(crate) struct Sketch<B>(B);

impl Default for Sketch<Vec<u8>> {
    fn default() -> Self {
        let mut bytes = [MAGIC, &[SPARSE], &[0; HEADER - ENCODING - 1]].concat();
        sparse::Run::zeros(REGISTERS).encode(&mut bytes);
        Self(bytes)
    }
}

impl<B: AsRef<[u8]>> Sketch<B> {
    pub(crate) fn new(string: B) -> Option<Self> {
        let bytes = string.as_ref();
        let has_header = bytes.len() >= HEADER && bytes.starts_with(MAGIC);
        let fits = |encoding| encoding == SPARSE || encoding == DENSE && bytes.len() == DENSE_LEN;
        (has_header && fits(bytes[ENCODING])).then_some(Self(string))
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        self.0.as_ref()
    }

    pub(crate) fn is_dense(&self) -> bool {
        self.bytes()[ENCODING] == DENSE
    }

    /// `None` if it is dense.
    pub(crate) fn runs(&self) -> Option<impl Iterator<Item = sparse::Run>> {
        (!self.is_dense()).then(|| sparse::runs(&self.bytes()[HEADER..]))
    }

    pub(crate) fn cached_estimate(&self) -> Option<i64> {
        let cache = i64::from_le_bytes(*self.bytes()[CACHE..].first_chunk()?);
        (cache >= 0).then_some(cache)
    }

    pub(crate) fn estimate(&self) -> Result<i64, Corrupt> {
        let mut histogram = [0; _];
        self.for_each_run(|_, len, rank| histogram[usize::from(rank)] += len)?;
        Ok(estimate::from_histogram(&histogram))
    }

    pub(crate) fn merge_into(&self, union: &mut Registers) -> Result<(), Corrupt> {
        self.for_each_run(|first, len, rank| {
            if rank > 0 {
                for old in union.0[first..first + len].iter_mut() {
                    *old = rank.max(*old);
                }
            }
        })
    }

    /// Gives `visit` the first index, the length and the rank of stretches of equal registers.
    #[inline]
    fn for_each_run(&self, mut visit: impl FnMut(usize, usize, u8)) -> Result<(), Corrupt> {
        let Some(runs) = self.runs() else {
            // Three bytes hold four registers.
            let (groups, _) = self.bytes()[HEADER..].as_chunks();
            for (group, &[low, middle, high]) in groups.iter().enumerate() {
                let bits = u32::from_le_bytes([low, middle, high, 0]);
                for at in 0..4 {
                    let rank = (bits >> (at * REGISTER_BITS)) as u16 & REGISTER_MASK;
                    visit(group * 4 + at, 1, rank as u8);
                }
            }
            return Ok(());
        };
        let mut first = 0;
        for run in runs {
            if first + run.len > REGISTERS {
                return Err(Corrupt);
            }
            visit(first, run.len, run.rank);
            first += run.len;
        }
        if first == REGISTERS { Ok(()) } else { Err(Corrupt) }
    }
}

/// An error leaves the sketch as it was. One that outgrows `sparse_limit` bytes becomes dense.
impl<B: AsRef<[u8]> + AsMut<Vec<u8>>> Sketch<B> {
    /// Returns whether a register rose.
    pub(crate) fn add(&mut self, elements: &[&[u8]], sparse_limit: usize) -> Result<bool, Corrupt> {
        let backup = (elements.len() > 1 && !self.is_dense()).then(|| self.bytes().to_vec());
        let result = elements.iter().try_fold(false, |rose, element| {
            let (index, rank) = place(element);
            Ok(self.raise(index, rank, sparse_limit)? || rose)
        });
        match (result, backup) {
            (Ok(true), _) => self.mark_stale(),
            (Err(Corrupt), Some(backup)) => *self.0.as_mut() = backup,
            _ => {}
        }
        result
    }

    /// Takes on `union`, into which this sketch must have been merged.
    pub(crate) fn absorb(&mut self, union: &Registers, sparse_limit: usize) -> Result<(), Corrupt> {
        for (index, &rank) in union.0.iter().enumerate().filter(|(_, rank)| **rank > 0) {
            self.raise(index, rank, sparse_limit)?;
        }
        self.mark_stale();
        Ok(())
    }

    /// Returns whether it was sparse.
    pub(crate) fn make_dense(&mut self) -> Result<bool, Corrupt> {
        if self.is_dense() {
            return Ok(false);
        }
        let mut dense = vec![0; DENSE_LEN];
        dense[..HEADER].copy_from_slice(&self.bytes()[..HEADER]);
        dense[ENCODING] = DENSE;
        self.for_each_run(|first, len, rank| {
            if rank > 0 {
                for index in first..first + len {
                    _ = raise_dense(&mut dense, index, rank);
                }
            }
        })?;
        *self.0.as_mut() = dense;
        Ok(true)
    }

    pub(crate) fn cache(&mut self, estimate: i64) {
        self.0.as_mut()[CACHE..HEADER].copy_from_slice(&estimate.to_le_bytes());
    }

    pub(crate) fn mark_stale(&mut self) {
        self.0.as_mut()[HEADER - 1] |= STALE;
    }

    #[inline]
    fn raise(&mut self, index: usize, rank: u8, sparse_limit: usize) -> Result<bool, Corrupt> {
        if !self.is_dense() {
            if let Some(rose) = sparse::raise(self.0.as_mut(), index, rank, sparse_limit)? {
                return Ok(rose);
            }
            self.make_dense()?;
        }
        Ok(raise_dense(self.0.as_mut(), index, rank))
    }
}

#[inline]
fn raise_dense(bytes: &mut [u8], index: usize, rank: u8) -> bool {
    // The two bytes that end with the register's last. For register 0 the first is the header's.
    let first_bit = HEADER * 8 + index * REGISTER_BITS;
    let at = (first_bit + REGISTER_BITS - 1) / 8 - 1;
    let pair = u16::from_le_bytes([bytes[at], bytes[at + 1]]);
    let shift = first_bit - at * 8;
    let rises = pair >> shift & REGISTER_MASK < rank.into();
    if rises {
        let pair = pair & !(REGISTER_MASK << shift) | u16::from(rank) << shift;
        bytes[at..at + 2].copy_from_slice(&pair.to_le_bytes());
    }
    rises
}

/// An element's register, and its rank: the position of the lowest one in the rest of its hash.
fn place(element: &[u8]) -> (usize, u8) {
    let hash = murmur64a(element, 0xadc8_3b19);
    let zeros = (hash >> INDEX_BITS).trailing_zeros().min(u64::BITS - INDEX_BITS);
    (hash as usize % REGISTERS, zeros as u8 + 1)
}

/// Austin Appleby's MurmurHash64A.
fn murmur64a(bytes: &[u8], seed: u64) -> u64 {
    let multiply = |value: u64| value.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |value: u64| value ^ value >> 47;
    let (words, tail) = bytes.as_chunks();
    let mut hash = words.iter().fold(seed ^ multiply(bytes.len() as u64), |hash, word| {
        multiply(hash ^ multiply(fold(multiply(u64::from_le_bytes(*word)))))
    });
    if !tail.is_empty() {
        hash = multiply(hash ^ tail.iter().rfold(0, |word, byte| word << 8 | u64::from(*byte)));
    }
    fold(multiply(fold(hash)))
}
