// The allocator comes from a library whose locks cannot be seen.
// flags: -fno-builtin
// library: plain
#ifdef LIBRARY
#include "allocator.h"
#else
#include "support.h"
#include "reuse.h"

// before: export LD_PRELOAD=./library.so
CORRECT(block_is_reused) { in_turn(use_block, use_block); }

// before: export LD_PRELOAD=./library.so
RACE(race_is_still_found, "message") { unless_joined(use_block_and_produce, consume); }
#endif
