// Orders threads without synchronising them, so that every run has the same races.
#include <sched.h>

static int turn;

static inline void await_turn(int mine)
{
    while (__atomic_load_n(&turn, __ATOMIC_RELAXED) != mine)
        sched_yield();
}

static inline void pass_turn(void)
{
    __atomic_fetch_add(&turn, 1, __ATOMIC_RELAXED);
}
