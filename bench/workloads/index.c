// A read-mostly search tree behind a reader-writer lock, changed once in 100 requests.
#include "team.h"

enum { PRODUCTS = 100000, REQUESTS = 800000 };

struct node {
    uint64_t key;
    uint64_t price;
    uint64_t sold;
    struct node *children[2];
};

struct index {
    pthread_rwlock_t lock;
    struct node *root;
    struct node nodes[PRODUCTS];
};

// The link that leads to a key, or that would.
static struct node **link_to(struct index *index, uint64_t key) {
    struct node **link = &index->root;
    while (*link && (*link)->key != key)
        link = &(*link)->children[(*link)->key < key];
    return link;
}

static uint64_t serve_requests(const struct worker *worker) {
    struct index *index = worker->shared;
    uint64_t random = worker->index, total = 0;
    for (int i = 0; i < REQUESTS / worker->count; i++) {
        uint64_t key = mix(0, random_below(&random, PRODUCTS));
        if (random_below(&random, 100) == 0) {
            pthread_rwlock_wrlock(&index->lock);
            (*link_to(index, key))->sold++;
        } else {
            pthread_rwlock_rdlock(&index->lock);
            total += (*link_to(index, key))->price;
        }
        pthread_rwlock_unlock(&index->lock);
    }
    return total;
}

int main(int argc, char **argv) {
    int workers = choose_team(argc, argv);
    struct index *index = team_memory(sizeof *index);
    pthread_rwlockattr_t attributes;
    pthread_rwlockattr_init(&attributes);
    pthread_rwlockattr_setpshared(&attributes, team_scope());
    pthread_rwlock_init(&index->lock, &attributes);
    // Hashed keys come in no order, which keeps the tree shallow.
    for (int i = 0; i < PRODUCTS; i++) {
        index->nodes[i] = (struct node){.key = mix(0, i), .price = mix(1, i)};
        *link_to(index, index->nodes[i].key) = &index->nodes[i];
    }
    uint64_t checksum = run_team(workers, serve_requests, index);
    for (int i = 0; i < PRODUCTS; i++)
        checksum = mix(checksum, index->nodes[i].sold);
    return print_checksum(checksum);
}
