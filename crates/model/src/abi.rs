//! What code built by `unrace cc` knows about the runtime. The runtime's `shadow` module explains
//! the values. Object files outlive an upgrade, so a change here needs a new [`THREAD_SYMBOL`]: stale
//! objects then fail to link, rather than check the wrong thing.

/// The runtime's thread-local block.
pub const THREAD_SYMBOL: &str = "__unrace_thread_v1";
/// Offset in the block: the shadow entry of a word that this thread has wholly written in this epoch.
pub const KEY_OFFSET: usize = 0;
/// Offset in the block: the height of the shadow call stack, in bytes.
pub const CALL_DEPTH_OFFSET: usize = 8;
pub const CALL_FRAME_SIZE: usize = 40;

/// Offset in the block of eight masks, one for each place in a word at which an access of `size`
/// bytes (1, 2, 4 or 8) may start. The access is a repeat if entry and key agree under the mask.
pub const fn masks_offset(size: usize, writes: bool) -> usize {
    128 + (writes as usize * 4 + size.ilog2() as usize) * 64
}

/// The newest shadow entry of a word is at `(address & WORD_MASK) + NEWEST_ENTRIES`.
pub const WORD_MASK: u64 = (1 << 44) - 8;
pub const NEWEST_ENTRIES: u64 = 0x7fff_0800;
/// Its site is at `(address & WORD_MASK) / 2 + NEWEST_SITES`. Compiled code only prefetches it.
pub const NEWEST_SITES: u64 = (87 << 40) + 0x100;

/// The first instruction of each function, after any `endbr64`. The runtime puts a jump in its place
/// if the function's calls are wanted.
pub const ENTRY_NOP: [u8; 5] = [0x0f, 0x1f, 0x44, 0x00, 0x08];
pub const ENDBR64: [u8; 4] = [0xf3, 0x0f, 0x1e, 0xfa];

/// Starts a field of [`REPORTER_PATH_CAPACITY`] bytes in the runtime's object file. `unrace cc`
/// writes its own path after this marker, so that a program started directly can find a reporter.
pub const REPORTER_PATH_MARKER: &[u8; 16] = b"unrace-reporter:";
pub const REPORTER_PATH_CAPACITY: usize = 4096;
