// A plug-in that monitors gcc's transactional memory: for each transaction in the source, how often it
// started, committed, was aborted to be tried again, and was cancelled.
#include "unrace_plugin.h"
#include <string.h>

enum { MAX_NESTING = 64 };

struct block {
    struct block *next;
    struct unrace_frame place;
    unsigned long starts, commits, aborts, cancels;
};

// The transactions that one thread is in, outermost first.
struct nest {
    size_t depth;
    struct block *open[MAX_NESTING];
};

static void *zeroed(struct unrace_host *host, size_t size) {
    void *memory = host->allocate(size);
    return memory ? memset(memory, 0, size) : NULL;
}

static struct block *block_at(struct unrace_host *host, uint32_t stack) {
    struct unrace_frame place = {"", "", 0};
    host->frame(host, stack, 0, &place);
    for (struct block *block = host->data; block; block = block->next)
        if (block->place.line == place.line && strcmp(block->place.file, place.file) == 0)
            return block;
    struct block *block = zeroed(host, sizeof *block);
    if (block) {
        block->next = host->data;
        block->place = place;
        host->data = block;
    }
    return block;
}

static void transaction(struct unrace_host *host, const struct unrace_event *event) {
    void **own = host->thread_data(host, event->thread);
    struct nest *nest = *own ? *own : (*own = zeroed(host, sizeof *nest));
    if (event->kind == UNRACE_TRANSACTION_START) {
        struct block *block = block_at(host, event->stack);
        if (!nest || !block || nest->depth == MAX_NESTING) {
            host->fail(host, "too many transactions");
            return;
        }
        block->starts++;
        nest->open[nest->depth++] = block;
    } else if (nest && nest->depth > 0) { // The child of a fork has not seen the start.
        struct block *block = nest->open[--nest->depth];
        block->commits += event->kind == UNRACE_TRANSACTION_COMMIT;
        block->aborts += event->kind == UNRACE_TRANSACTION_ABORT;
        block->cancels += event->kind == UNRACE_TRANSACTION_CANCEL;
    }
}

static void thread_end(struct unrace_host *host, const struct unrace_event *event) {
    host->deallocate(*host->thread_data(host, event->thread), sizeof(struct nest));
}

static void finish(struct unrace_host *host) {
    for (struct block *block = host->data; block; block = block->next)
        unrace_printf(host, "%lu starts, %lu commits, %lu aborts, %lu cancels in %s at %s:%u",
                      block->starts, block->commits, block->aborts, block->cancels,
                      block->place.function, block->place.file, block->place.line);
}

UNRACE_PLUGIN(.name = "transactions", .thread_end = thread_end, .transaction = transaction,
              .finish = finish);
