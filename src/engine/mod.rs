//! Rounds, tickets and rendezvous.
