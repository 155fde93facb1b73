// Every line with a `names` comment races with itself, on the variable that the comment gives.
#include "turns.h"
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

struct node { long key; struct node *next; };
typedef struct { int width, height; } extent;
struct message { long length; int text[]; };
struct pool { int used; void *slots[1]; };
struct holder { long *cell; };
struct opaque { long first, second; };

struct { long number, balance; } account;
struct node table[5];
short grid[3][4];
union { long integer; double real; } value;
struct { unsigned opened : 1, dirty : 1, padding : 30, late : 1; } flags;
struct { int tag; union { struct { int x, y; }; long both; }; } point;
_Thread_local extent window;

struct shared {
    extent *stack_local, *thread_local_;
    struct node *node, *nodes;
    struct message *message;
    struct pool *pool;
    long *counter, *cells, *interior;
    struct holder *holder;
    void *untyped, *wrapped;
};

__attribute__((noinline)) static void *allocate(size_t size)
{
    return calloc(1, size);
}

__attribute__((noinline)) long *next_id(void)
{
    static long issued;
    return &issued;
}

static void *touch(void *argument)
{
    struct shared *all = argument;
    account.balance = 1; // names: account.balance
    table[3].next = table; // names: table[3].next
    grid[2][1] = 1; // names: grid[2][1]
    value.real = 1.5; // names: value.real
    flags.dirty = 1; // names: flags.dirty
    point.y = 1; // names: point.y
    *next_id() = 1; // names: next_id::issued
    all->stack_local->height = 1; // names: box.height
    all->thread_local_->height = 1; // names: window.height
    all->node->next = table; // names: node.next
    all->nodes[2].key = 1; // names: node[2].key
    all->message->text[3] = 1; // names: message.text[3]
    all->pool->used = 1; // names: pool.used
    *all->counter = 1; // names: *counter
    all->cells[5] = 1; // names: cells[5]
    ((extent *)all->wrapped)->height = 1; // names: extent.height
    ((long *)all->untyped)[1] = 1; // names nothing
    *all->interior = 1; // names nothing
    *all->holder->cell = 1; // names: *cell
    pass_turn();
    return 0;
}

int main(void)
{
    extent box;
    struct shared all = {&box, &window};
    all.node = malloc(sizeof *all.node);
    all.nodes = calloc(4, sizeof(struct node));
    all.message = malloc(sizeof(struct message) + 5 * sizeof(int));
    all.pool = allocate(sizeof(struct pool) + 3 * sizeof(void *));
    all.counter = malloc(sizeof(long));
    all.cells =
        calloc(8, sizeof(long));
    all.wrapped = allocate(sizeof(extent));
    all.untyped = malloc(16);
    struct opaque *whole = malloc(sizeof *whole);
    all.interior = &whole->second;
    struct holder *holder = all.holder = malloc(sizeof *holder);
    holder->cell = malloc(sizeof(long));

    pthread_t first;
    pthread_create(&first, 0, touch, &all);
    await_turn(1);
    touch(&all);
    pthread_join(first, 0);
    // Arguments pushed on the stack change how clang describes this frame.
    printf("%d %d %d %d %d %d %d\n", 1, 2, 3, 4, 5, 6, 7);
}
