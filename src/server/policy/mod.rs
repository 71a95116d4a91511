//! What decides whether a command may run: the rules, the users, and [`admit`].

pub mod acl;
mod admission;
mod rules;
mod tls;

pub use admission::{
    Applicant, Demands, Denial, Peer, Request, Room, ScriptState, Within, admit, admit_script,
};
pub use rules::{KeyFilter, Pause, PauseCause, Refusal, Role, Rules};
pub use tls::Tls;
