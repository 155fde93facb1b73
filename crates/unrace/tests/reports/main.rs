//! What a user sees of `unrace run`, and of a watched program that is started directly.

mod calls;
mod config;
mod contracts;
mod daemons;
mod direct;
mod event_log;
mod findings;
mod kinds;
mod named;
mod narrowing;
mod noise;
mod options;
mod plugin_examples;
mod plugins;
mod process;
mod protocol;
mod runs;
mod sarif;
mod sharers;
mod statistics;
mod support;
mod suppressions;
mod symbols;
mod text;
mod timeouts;
mod trees;
