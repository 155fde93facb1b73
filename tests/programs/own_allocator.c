// The program defines malloc itself.
// flags: -fno-builtin
#include "support.h"
#include "allocator.h"
#include "reuse.h"

CORRECT(block_is_reused) { in_turn(use_block, use_block); }
RACE(race_is_still_found, "message") { unless_joined(use_block_and_produce, consume); }
