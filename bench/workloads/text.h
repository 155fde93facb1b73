// Input that compresses about as well as prose: made-up words, a few common and most of them rare.
#pragma once

#include "workload.h"

enum { VOCABULARY_BITS = 13, LONGEST_WORD = 11 };

static inline void generate_text(char *text, size_t size) {
    static const char letters[] = "eeeeetttaaaoooiiinnnsssrrhhlldcumfpgwybvk";
    static char words[1 << VOCABULARY_BITS][LONGEST_WORD + 1];
    uint64_t random = 1;
    for (int word = 0; word < 1 << VOCABULARY_BITS; word++) {
        int length = 2 + random_below(&random, LONGEST_WORD - 1);
        for (int i = 0; i < length; i++)
            words[word][i] = letters[random_below(&random, sizeof letters - 1)];
    }

    char *end = text + size;
    while (end - text > LONGEST_WORD) {
        uint32_t commonest = 2u << random_below(&random, VOCABULARY_BITS);
        const char *word = words[random_below(&random, commonest)];
        size_t length = strlen(word);
        memcpy(text, word, length);
        text += length;
        *text++ = random_below(&random, 12) ? ' ' : '\n';
    }
    memset(text, '\n', end - text);
}
