//! What a user sees of `unrace run`, and of a watched program that is started directly.

mod calls;
mod config;
mod contracts;
mod direct;
mod event_log;
mod findings;
mod kinds;
mod narrowing;
mod noise;
mod options;
mod plugin_examples;
mod plugins;
mod process;
mod protocol;
mod runs;
mod sarif;
mod statistics;
mod support;
mod suppressions;
mod symbols;
mod text;
mod timeouts;
