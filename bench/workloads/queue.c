// Workers pass messages through one ring that takes no lock, after Dmitry Vyukov's design: the turn
// of a slot says which position may fill or empty it next.
#include "team.h"
#include <sched.h>
#include <stdatomic.h>

enum { CAPACITY = 8192, MESSAGES = 1000000, BATCH = 100, FIELDS = 3 };
_Static_assert(CAPACITY >= BATCH * MAX_THREADS, "every worker may push a batch before any pops");

struct slot {
    atomic_size_t turn;
    uint64_t fields[FIELDS];
};

struct queue {
    struct slot slots[CAPACITY];
    _Alignas(64) atomic_size_t head;
    _Alignas(64) atomic_size_t tail;
};

static size_t claim(struct queue *queue, atomic_size_t *cursor, size_t phase) {
    for (;;) {
        size_t position = atomic_load_explicit(cursor, memory_order_relaxed);
        struct slot *slot = &queue->slots[position % CAPACITY];
        size_t turn = atomic_load_explicit(&slot->turn, memory_order_acquire);
        if (turn < position + phase)
            sched_yield();
        else if (turn == position + phase &&
                 atomic_compare_exchange_weak_explicit(cursor, &position, position + 1,
                                                       memory_order_relaxed, memory_order_relaxed))
            return position;
    }
}

static void push(struct queue *queue, uint64_t value) {
    size_t position = claim(queue, &queue->tail, 0);
    struct slot *slot = &queue->slots[position % CAPACITY];
    for (int field = 0; field < FIELDS; field++)
        slot->fields[field] = mix(value, field);
    atomic_store_explicit(&slot->turn, position + 1, memory_order_release);
}

static uint64_t pop(struct queue *queue) {
    size_t position = claim(queue, &queue->head, 1);
    struct slot *slot = &queue->slots[position % CAPACITY];
    uint64_t digest = 0;
    for (int field = 0; field < FIELDS; field++)
        digest = mix(digest, slot->fields[field]);
    atomic_store_explicit(&slot->turn, position + CAPACITY, memory_order_release);
    return digest;
}

static uint64_t pass_messages(const struct worker *worker) {
    uint64_t random = worker->index, total = 0;
    for (int batch = 0; batch < MESSAGES / BATCH / worker->count; batch++) {
        for (int i = 0; i < BATCH; i++)
            push(worker->shared, random_below(&random, UINT32_MAX));
        for (int i = 0; i < BATCH; i++)
            total += pop(worker->shared);
    }
    return total;
}

int main(int argc, char **argv) {
    int workers = choose_team(argc, argv);
    struct queue *queue = team_memory(sizeof *queue);
    for (size_t i = 0; i < CAPACITY; i++)
        atomic_init(&queue->slots[i].turn, i);
    return print_checksum(run_team(workers, pass_messages, queue));
}
