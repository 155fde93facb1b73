// Loops whose accesses are checked as ranges. Each must count for exactly the elements it touches.
// flags: -O2
#include "support.h"

enum { FIRST = 5, LONGEST = 2500 };
static int cells[FIRST + LONGEST + 8];
static volatile long sink;

// Each touches `from[0]` and `from[count - 1]`, and nothing outside them.
OPAQUE static void upwards(int *from, long count)
{
    for (long index = 0; index < count; index++)
        from[index] = index; // HERE
}

OPAQUE static void downwards(int *from, long count)
{
    for (long index = count - 1; index >= 0; index--)
        from[index] += index; // HERE
}

OPAQUE static void by_pointer(int *from, long count)
{
    long hash = 0;
    for (int *cell = from; cell < from + count; cell++)
        hash = hash * 31 + *cell; // HERE
    sink = hash;
}

OPAQUE static void by_narrow_count(int *from, long count)
{
    long hash = 0;
    for (unsigned left = count; left; left--)
        hash = hash * 31 + *from++; // HERE
    sink = hash;
}

OPAQUE static void with_neighbour(int *from, long count)
{
    long sum = 0;
    for (long index = 1; index < count; index++)
        sum += from[index - 1] ^ from[index]; // HERE
    sink = sum;
}

OPAQUE static void until_a_mark(int *from, long count)
{
    from[count - 1] = -1; // HERE
    for (long index = 0; index < LONGEST; index++)
        if (from[index] == -1) // HERE
            break;
        else
            from[index] = 0; // HERE
    from[count - 1] = 0; // HERE
}

static void (*const shapes[])(int *, long) = {
    upwards, downwards, by_pointer, by_narrow_count, with_neighbour, until_a_mark,
};
static void (*shape)(int *, long);
static long length, poked;

static void sweep(void) { shape(cells + FIRST, length); }

OPAQUE static void poke(void)
{
    cells[poked] = 0; // HERE
}

static void sweep_and_poke(size_t which, long count, long index)
{
    shape = shapes[which], length = count, poked = FIRST + index;
    memset(cells, 0, sizeof cells);
    in_turn(sweep, poke);
}

CORRECT(nothing_outside_counts)
{
    for (size_t which = 0; which < sizeof shapes / sizeof *shapes; which++)
        for (long count = 2; count <= LONGEST; count += count < 40 ? 1 : 123) {
            sweep_and_poke(which, count, -1);
            sweep_and_poke(which, count, count);
        }
}

// findings: 6
RACE(first_element_counts, "cells")
{
    for (size_t which = 0; which < sizeof shapes / sizeof *shapes; which++)
        sweep_and_poke(which, 64, fixed ? -1 : 0);
}

// findings: 6
RACE(last_element_counts, "cells")
{
    for (size_t which = 0; which < sizeof shapes / sizeof *shapes; which++)
        sweep_and_poke(which, 2496, fixed ? 2496 : 2495);
}

OPAQUE static void every_other(void)
{
    for (long index = 0; index < length; index += 2)
        cells[index] = 1; // HERE
}

RACE(gaps_do_not_count, "cells")
{
    length = 100, poked = fixed ? 51 : 50;
    in_turn(every_other, poke);
}

// The shadow of each prefetch is fetched too, in the middle of code that has its flags in use.
OPAQUE static long count_below(const int *values, long count, int limit)
{
    long below = 0;
    for (long index = 0; index < count; index++) {
        bool is_below = index < limit;
        __builtin_prefetch(&values[index * 64]);
        below += is_below ? 3 : -1;
    }
    return below;
}

CORRECT(prefetching_changes_nothing) { CHECK(count_below(cells, length + 100, poked + 30) == 20); }
