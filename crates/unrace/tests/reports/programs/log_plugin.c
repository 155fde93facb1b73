// Prints events. Each word of its argument is a function to watch, `@` and a variable whose accesses
// to print, `+sync` for synchronisation and threads, or `+report` for a finding at each call.
#include "unrace_plugin.h"
#include <errno.h>
#include <string.h>

static struct log {
    char words[1024];
    const char *names[32];
    struct unrace_variable variable;
    bool shows_sync, reports;
} *log_of(struct unrace_host *host) { return host->data; }

typedef const struct unrace_event *event_t;

static void start(struct unrace_host *host, const char *argument)
{
    struct log *log = host->data = memset(host->allocate(sizeof *log), 0, sizeof *log);
    char *rest = strncpy(log->words, argument, sizeof log->words - 1), *word;
    while ((word = strtok_r(rest, " ", &rest))) {
        const char *error = *word == '@' ? host->find_variable(host, word + 1, &log->variable) : NULL;
        if (error)
            host->fail(host, error);
        log->shows_sync |= !strcmp(word, "+sync");
        log->reports |= !strcmp(word, "+report");
        if (!strchr("@+", *word))
            log->names[host->watch_function(host, word)] = word;
    }
    if (host->read(host, 8, log->words, 1))
        host->fail(host, "it could read the first page");
}

static void after_access(struct unrace_host *host, event_t event)
{
    struct unrace_variable *variable = &log_of(host)->variable;
    long value = 0;
    errno = EDOM;
    if (variable->address - event->address < event->size && host->read(host, variable->address, &value, variable->size)) {
        const char *verbs[] = {"", "read", "wrote", "loaded", "stored", "updated"};
        unrace_printf(host, "%s %ld", verbs[event->kind], value);
    }
}

static void show(struct unrace_host *host, event_t event)
{
    const char *names[] = {[UNRACE_SPAWN] = "spawn", [UNRACE_JOIN] = "join", [UNRACE_LOCK] = "lock",
        [UNRACE_UNLOCK] = "unlock", [UNRACE_THREAD_START] = "start", [UNRACE_THREAD_END] = "end"};
    if (log_of(host)->shows_sync && names[event->kind]) {
        size_t *count = (size_t *)host->thread_data(host, event->thread);
        struct unrace_frame frame = {"", "", 0};
        host->frame(host, event->stack, 1, &frame);
        const char *object = event->object == UNRACE_THREAD ? " thread" : event->object == UNRACE_EXCLUSIVE_LOCK ? " mutex" : "";
        unrace_printf(host, "#%zu %s%s%s%s", ++*count, names[event->kind], object, *object ? " in " : "", *object ? frame.function : "");
    }
}

static void add_value(char *line, long value)
{
    sprintf(line + strlen(line), value >> 44 > 0 && value >> 44 < 8 ? " address" : " %ld", value);
}

static void call(struct unrace_host *host, event_t event)
{
    char line[256];
    sprintf(line, "%s %s", event->kind == UNRACE_CALL ? "call" : event->kind == UNRACE_RETURN ? "return" : "unwind", log_of(host)->names[event->function]);
    for (int i = 0; i < 6 && event->kind == UNRACE_CALL; i++)
        add_value(line, event->arguments[i]);
    if (event->kind == UNRACE_RETURN)
        add_value(line, event->result);
    host->print(host, line);
    if (log_of(host)->reports && event->kind == UNRACE_CALL)
        host->report(host, &(struct unrace_finding){UNRACE_ATOMICITY, UNRACE_SUSPECTED, "it was called", 0, event, 1});
}

static void finish(struct unrace_host *host)
{
    if (log_of(host)->shows_sync)
        host->print(host, "finish");
}

UNRACE_PLUGIN(.name = "log", .start = start, .after_access = after_access, .before_sync = show, .after_sync = show,
              .thread_start = show, .thread_end = show, .before_call = call, .after_call = call, .finish = finish);
