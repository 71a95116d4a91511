//! The commands that a client has queued since `MULTI`.

use std::ops::Range;

use crate::command::Command;
use crate::memory::TransitVec;
use crate::resp::{Request, Span};

#[derive(Debug, Default)]
pub(crate) struct Transaction {
    wire: TransitVec,
    spans: TransitVec<Span>,
    queued: TransitVec<(&'static Command, Range<usize>, Range<usize>)>,
    /// A command was refused, so `EXEC` will be.
    doomed: bool,
}

impl Transaction {
    pub(crate) fn commands(
        &self,
    ) -> impl ExactSizeIterator<Item = (&'static Command, Request<'_>)> {
        self.queued.iter().map(|(command, wire, spans)| {
            (
                *command,
                Request { wire: &self.wire[wire.clone()], spans: &self.spans[spans.clone()] },
            )
        })
    }

    pub(crate) fn is_doomed(&self) -> bool {
        self.doomed
    }

    /// The bytes that are queued.
    pub(crate) fn size(&self) -> usize {
        self.wire.len()
    }

    pub(crate) fn doom(&mut self) {
        *self = Self { doomed: true, ..Self::default() };
    }

    pub(crate) fn push(&mut self, command: &'static Command, request: Request<'_>) {
        if self.doomed {
            return;
        }
        let wire = self.wire.len();
        let spans = self.spans.len();
        self.wire.extend_from_slice(request.wire);
        self.spans.extend_from_slice(request.spans);
        self.queued.push((command, wire..self.wire.len(), spans..self.spans.len()));
    }
}
