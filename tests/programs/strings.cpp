// Before C++20, libstdc++ would keep these accesses inside its prebuilt library.
// flags: -std=c++17
#include "support.h"
#include <string>

std::string text;

static void assign()
{
    text = "short"; // HERE
}

static void measure()
{
    message = text.size(); // HERE
}

RACE(assignment_against_size, "text") { unless_joined(assign, measure); }
