//! What decides whether a command may run: the rules, the users, and [`admit`].

pub(crate) mod acl;
mod admission;
mod rules;
mod tls;

pub(super) use admission::{Applicant, Peer, Request, admit};
pub(crate) use admission::{Demands, Denial, Room, ScriptState, Within, admit_script};
pub(super) use rules::Refusal;
pub(crate) use rules::{KeyFilter, Pause, PauseCause, Role, Rules, eviction_slack};
pub(crate) use tls::Tls;
