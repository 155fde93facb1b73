// Two threads get the same block from allocator.h, one after the other.
static void *seen;

static void use_block(void)
{
    volatile char *block = malloc(8);
    *block = 1;
    void *earlier = __atomic_exchange_n(&seen, (void *)block, __ATOMIC_RELAXED);
    CHECK(!earlier || earlier == block);
    free((void *)block);
}

static void use_block_and_produce(void) { use_block(), produce(); }
