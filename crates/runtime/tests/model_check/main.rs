//! Holds the tuned shadow memory, and plain FastTrack, to a vector-clock detector that forgets nothing.

mod oracle;
mod random_traces;
mod real_threads;
mod tuned;
