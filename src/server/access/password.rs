//! Passwords, which are kept only as their SHA-256.

use std::fmt::{self, Write as _};
use std::io;

use sha2::{Digest, Sha256};

#[derive(Clone, Copy, Eq)]
pub struct PasswordHash([u8; 32]);

impl PasswordHash {
    pub fn of(password: &[u8]) -> Self {
        Self(Sha256::digest(password).into())
    }

    /// From 64 hexadecimal digits in lower case.
    pub fn from_hex(text: &[u8]) -> Option<Self> {
        let digit = |byte: u8| (byte as char).to_digit(16).filter(|_| !byte.is_ascii_uppercase());
        let (pairs, []) = text.as_chunks::<2>() else { return None };
        let bytes = pairs.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8));
        bytes.collect::<Option<Vec<_>>>()?.try_into().ok().map(Self)
    }

    pub fn to_hex(self) -> String {
        hex(&self.0)
    }
}

/// Takes the same time wherever the hashes differ.
impl PartialEq for PasswordHash {
    fn eq(&self, other: &Self) -> bool {
        let differences = self.0.iter().zip(other.0).map(|(ours, theirs)| ours ^ theirs);
        // Without `black_box`, the compiler may stop at the first difference.
        differences.fold(0, |all, one| std::hint::black_box(all | one)) == 0
    }
}

impl fmt::Debug for PasswordHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PasswordHash(..)")
    }
}

/// At least `bits` from the kernel's generator, as hexadecimal digits.
pub fn generate(bits: usize) -> io::Result<String> {
    let mut bytes = vec![0; bits.div_ceil(8)];
    io::Read::read_exact(&mut std::fs::File::open("/dev/urandom")?, &mut bytes)?;
    let mut digits = hex(&bytes);
    digits.truncate(bits.div_ceil(4));
    Ok(digits)
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}
