// Critical sections that split one step, and those that only look so.
#include "support.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
long x, y, balance;

#define LOCKED(...) \
    do { \
        pthread_mutex_lock(&lock); \
        __VA_ARGS__; \
        pthread_mutex_unlock(&lock); \
    } while (0)

OPAQUE static long get(const long *variable)
{
    long value;
    LOCKED(value = *variable); // HERE
    return value;
}

OPAQUE static void set(long *variable, long value)
{
    LOCKED(*variable = value); // HERE
}

static void move(void)
{
    LOCKED(x += 1; y += 1); // HERE
}

static void look(void)
{
    if (fixed)
        LOCKED(CHECK(x == y));
    else
        CHECK(get(&x) >= 0 && get(&y) >= 0);
}

// options: --detect atomicity
// report: /certainty = "suspected"
BUG(pair_read_in_halves, "atomicity", "x")
{
    in_turn(move, look);
}

// options: --detect atomicity
BUG(pair_read_in_halves_before_it_moves, "atomicity", "x")
{
    in_turn(look, move);
}

// options: --detect atomicity
CORRECT(set_up_and_read_afterwards)
{
    set(&x, 1);
    set(&y, 1);
    together(move, move);
    look();
    set(&x, 0);
}

static void deposit(void)
{
    LOCKED(balance += 50); // HERE
}

static void withdraw(void)
{
    long before = get(&balance);
    if (fixed)
        LOCKED(balance -= 30);
    else
        set(&balance, before - 30);
}

// options: --detect atomicity
// report: /events/0/action = "read"
BUG(stale_value_written_back, "atomicity", "balance")
{
    in_turn(deposit, withdraw);
}

// options: --detect atomicity
BUG(stale_value_written_back_first, "atomicity", "balance")
{
    in_turn(withdraw, deposit);
}

static void withdraw_again(void)
{
    if (!fixed)
        set(&balance, get(&balance) - 1);
}

static void withdraw_twice(void)
{
    withdraw();
    withdraw_again();
}

static void deposit_in_another_way(void)
{
    set(&balance, 7);
}

// options: --detect atomicity
// findings: 2
BUG(two_bugs_with_the_same_accessors, "atomicity", "balance")
{
    in_turn(deposit_in_another_way, withdraw_twice);
}

bool is_done;

static void withdraw_across_a_wait(void)
{
    pthread_mutex_lock(&lock);
    long before = balance; // HERE
    reach(1);
    while (!is_done)
        pthread_cond_wait(&changed, &lock);
    if (fixed)
        before = balance;
    balance = before - 30; // HERE
    pthread_mutex_unlock(&lock);
}

static void deposit_during_the_wait(void)
{
    await(1);
    LOCKED(balance += 50; is_done = true; pthread_cond_signal(&changed)); // HERE
}

// options: --detect atomicity
BUG(a_wait_ends_a_section, "atomicity", "balance")
{
    together(withdraw_across_a_wait, deposit_during_the_wait);
}

long turn;

static void take_turns(long own)
{
    for (int round = 0; round < 200; round++) {
        LOCKED(while (turn != own) pthread_cond_wait(&changed, &lock));
        set(&x, get(&y));
        LOCKED(turn = !own; x = y = own; pthread_cond_broadcast(&changed));
    }
}

static void take_even_turns(void) { take_turns(0); }
static void take_odd_turns(void) { take_turns(1); }

// options: --detect atomicity
CORRECT(turns_handed_over_by_a_condition)
{
    together(take_even_turns, take_odd_turns);
}

struct { char byte; short half; int word; long table[32]; } sums;
volatile int length = 32;

static void check_and_update(void)
{
    int count = length;
    LOCKED(CHECK(sums.byte + sums.half + sums.word + sums.table[5] >= 0));
    LOCKED(sums.byte++; sums.half++; sums.word++; for (int at = 0; at < count; at++) sums.table[at]++);
}

// options: --detect atomicity
CORRECT(updates_read_what_they_write)
{
    in_turn(check_and_update, check_and_update);
}

long accounts[1 << 20];

static void transfer_at_random(void)
{
    unsigned seed = gettid();
    for (int round = 0; round < 150000; round++) {
        int count = round % 2 ? 8 : sizeof accounts / sizeof *accounts;
        int from = rand_r(&seed) % count, to = (from + 1 + rand_r(&seed) % (count - 1)) % count;
        LOCKED(accounts[from]--; accounts[to]++);
    }
}

// options: --detect atomicity
CORRECT(many_transfers_in_bounded_memory)
{
    together(transfer_at_random, transfer_at_random);
    expect_peak_below(100);
}
