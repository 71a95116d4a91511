//! Streams: listpacks of entries, then the consumer groups.

use super::format::Layout;
use super::{Cause, Reader, Result, Writer};
use crate::config::Settings;
use crate::store::Stream;

const ID_BYTES: u64 = 16;
const TIME_BYTES: u64 = 8;

/// Passes over a stream without decoding it.
pub(super) fn skip(reader: &mut Reader<'_>, layout: Layout) -> Result<()> {
    let skip_numbers =
        |reader: &mut Reader<'_>, count| (0..count).try_for_each(|_| reader.length().map(drop));
    for _node in 0..reader.length()? {
        reader.skip_string()?;
        reader.skip_string()?;
    }
    // The length and last ID; then the first ID, the greatest deleted ID and the entries added.
    skip_numbers(reader, if layout == Layout::Stream1 { 3 } else { 8 })?;
    for _group in 0..reader.length()? {
        reader.skip_string()?;
        // The last delivered ID; then the entries read.
        skip_numbers(reader, if layout == Layout::Stream1 { 2 } else { 3 })?;
        for _pending in 0..reader.length()? {
            reader.take(ID_BYTES + TIME_BYTES)?;
            let _deliveries = reader.length()?;
        }
        for _consumer in 0..reader.length()? {
            reader.skip_string()?;
            // When it was last seen; then when it was last active.
            reader.take(if layout == Layout::Stream3 { 2 * TIME_BYTES } else { TIME_BYTES })?;
            let pending = reader.length()?;
            reader.take(pending.saturating_mul(ID_BYTES))?;
        }
    }
    Ok(())
}

pub(super) fn read(reader: &mut Reader<'_>, _: Layout, _: &Settings) -> Result<Stream> {
    Err(reader.fail(Cause::Unsupported("a stream")))
}

/// Writes a stream as [`Layout::Stream2`].
pub(super) fn write(writer: &mut Writer<'_>, _: &Stream) {
    (0..10).for_each(|_| writer.length(0));
}
