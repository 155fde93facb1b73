// Libraries that are loaded and unloaded while threads run.
// library: watched
#ifdef LIBRARY
volatile long plugin_state;
static _Thread_local volatile long calls;

__attribute__((constructor)) static void set_up(void) { plugin_state = 1; }

long look(void) { return calls++, plugin_state; }

void change(void)
{
    plugin_state++; // HERE
}
#else
#include "support.h"
#include <dlfcn.h>

static void *load(void)
{
    void *library = dlopen("./library.so", RTLD_NOW);
    CHECK(library);
    return library;
}

RACE(race_inside_plugin, "plugin_state")
{
    Task *change = (Task *)dlsym(load(), "change");
    unless_joined(change, change);
}

static void load_use_and_unload(void)
{
    for (int round = 0; round < 200; round++) {
        void *library = load();
        CHECK(((long (*)(void))dlsym(library, "look"))() == 1);
        CHECK(!dlclose(library));
    }
}

CORRECT(constructors_come_before_every_user) { together(load_use_and_unload, load_use_and_unload); }

CORRECT(no_error_is_left_for_the_program) { CHECK(!dlerror()); }
#endif
