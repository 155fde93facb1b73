// Counts its runs in a file. Each letter of the argument says what one run does.
#include "turns.h"
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <unistd.h>

long total;

static void *add(void *unused)
{
    total++;
    pass_turn();
    return unused;
}

int main(int count, char **arguments)
{
    FILE *tally = fopen("tally", "a");
    char mood = count > 1 ? arguments[1][ftell(tally)] : '.';
    fputc('.', tally);
    fclose(tally);
    if (mood == 'r') {
        pthread_t worker;
        pthread_create(&worker, 0, add, 0);
        await_turn(1);
        total++;
        pthread_join(worker, 0);
    }
    if (mood == 'k')
        raise(SIGUSR1);
    if (mood == 'w') {
        puts("waiting");
        fflush(stdout);
        pause();
    }
    return mood == 'f' ? 3 : 0;
}
