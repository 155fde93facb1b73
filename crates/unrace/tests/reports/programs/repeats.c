// One bug, reached through two callers and on many elements, and a second bug on the same line.
#include "turns.h"
#include <pthread.h>

volatile long cells[8], total;

__attribute__((noinline)) void store(volatile long *place)
{
    *place = 1;
}

static void *fill(void *unused)
{
    for (int i = 0; i < 4; i++)
        store(&cells[i]);
    for (int i = 4; i < 8; i++)
        store(&cells[i]);
    store(&total);
    pass_turn();
    return unused;
}

int main(void)
{
    pthread_t first;
    pthread_create(&first, 0, fill, 0);
    await_turn(1);
    fill(0);
    pthread_join(first, 0);
}
