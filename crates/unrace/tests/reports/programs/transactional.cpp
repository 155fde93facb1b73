// Transactions of every kind. With an argument, the main thread also reads `total` outside them.
#include <cstdlib>
#include <cstring>
#include <pthread.h>
#include <unistd.h>

struct Node { Node *next; double weight; } *head;
long total, peeked;
char text[64], copy[64];

__attribute__((transaction_safe, noinline)) void add(long amount, double factor) { total += amount * factor; }

__attribute__((transaction_may_cancel_outer, noinline)) void add_or_give_up(int round)
{
    __transaction_atomic {
        add(1, 2.0);
        if (round % 2)
            __transaction_cancel [[outer]];
    }
}

static void *work(void *)
{
    for (int round = 0; round < 200; round++) {
        __transaction_atomic [[outer]] { add_or_give_up(round); }
        __transaction_atomic {
            head = new Node{head, 1.5};
            memset(text, round, round % 64);
            memcpy(copy, text, round % 64);
        }
        Node *own;
        __transaction_atomic { own = head, head = head->next; }
        if (own->weight++ != 1.5)
            abort();
        delete own;
        try {
            __transaction_atomic { total++; throw 1; }
        } catch (int) {
        }
        __transaction_relaxed { total += round == 7 && getpid() == 0; }
    }
    return nullptr;
}

int main(int, char **words)
{
    pthread_t threads[2];
    pthread_create(&threads[0], 0, work, 0);
    pthread_create(&threads[1], 0, work, 0);
    if (words[1])
        peeked = total;
    for (pthread_t thread : threads)
        pthread_join(thread, 0);
    return total < 800; // With -O2, gcc 12 itself does not undo the cancelled additions.
}
