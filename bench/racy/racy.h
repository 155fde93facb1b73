// What the racy programs share: two threads, and private work between their dealings with each other.
#pragma once
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#define APART __attribute__((noinline, unused)) static

enum { TEXT = 256, WORDS = TEXT / 2 };

struct word {
    int start, length;
    unsigned hash;
};

struct page {
    char text[TEXT];
    struct word words[WORDS];
    int count, lengths[TEXT];
};

APART void make_text(struct page *page, unsigned seed)
{
    for (int at = 0; at < TEXT; at++) {
        seed = seed * 1103515245 + 12345;
        page->text[at] = (seed >> 16) % 6 ? 'a' + (seed >> 20) % 26 : ' ';
    }
}

APART void split_words(struct page *page)
{
    struct word *word = NULL;
    for (int at = 0; at < TEXT; at++) {
        if (page->text[at] == ' ') {
            word = NULL;
            continue;
        }
        if (!word) {
            word = &page->words[page->count++];
            word->start = at;
        }
        word->length++;
        word->hash = word->hash * 31 + page->text[at];
    }
}

APART void sort_words(struct page *page)
{
    for (int next = 1; next < page->count; next++) {
        struct word word = page->words[next];
        int at = next;
        for (; at > 0 && page->words[at - 1].hash > word.hash; at--)
            page->words[at] = page->words[at - 1];
        page->words[at] = word;
    }
}

// Indexes pages of made-up text. No other thread sees their memory.
APART unsigned work(int pages)
{
    unsigned sum = 0;
    for (int number = 0; number < pages; number++) {
        struct page *page = calloc(1, sizeof *page);
        make_text(page, number);
        split_words(page);
        sort_words(page);
        for (int at = 0; at < page->count; at++)
            sum += page->words[at].hash * ++page->lengths[page->words[at].length - 1];
        free(page);
    }
    return sum;
}

typedef void Task(void);

static void *run_task(void *task)
{
    ((Task *)task)();
    return NULL;
}

static int together(Task *first, Task *second)
{
    pthread_t threads[2];
    return pthread_create(&threads[0], NULL, run_task, (void *)first)
        || pthread_create(&threads[1], NULL, run_task, (void *)second)
        || pthread_join(threads[0], NULL) || pthread_join(threads[1], NULL);
}
