/* One push after another: POST /nonce, then POST /evidence. */
#include <string.h>

#include "avow_private.h"

/* Each state lasts until `delay` has passed since `since`, or until a response ends it. */
enum { IDLE, AWAITING_NONCE, HAS_EVIDENCE, AWAITING_RESULT };

#define SECOND UINT32_C(1000)
#define LONGEST_INTERVAL (SECOND * 86400 * 12)
/* Devices that are switched on together start within this time of each other. */
#define START_SPREAD (SECOND * 4)
#define FIRST_RETRY (SECOND * 2)
/* No wait grows beyond this, unless the interval itself does. */
#define LONGEST_RETRY (SECOND * 300)
#define SHORTEST_TIMEOUT (SECOND * 10)
#define LONGEST_TIMEOUT (SECOND * 45)

static uint32_t lesser(uint32_t one, uint32_t other) {
    return one < other ? one : other;
}

static uint32_t greater(uint32_t one, uint32_t other) {
    return one > other ? one : other;
}

static uint32_t between(uint32_t least, uint32_t most, uint32_t random) {
    return least + random % (most - least + 1);
}

static void enter(avow_pusher_t *pusher, uint8_t state, uint32_t now, uint32_t delay) {
    pusher->state = state;
    pusher->since = now;
    pusher->delay = delay;
}

/* Waits twice as long after each failure, up to two intervals. `pause` is what the verifier has asked for, in seconds.
 */
static avow_push_outcome_t back_off(avow_pusher_t *pusher, uint32_t now, uint32_t random, uint32_t pause) {
    const uint32_t longest = greater(lesser(2 * pusher->interval_ms, LONGEST_RETRY), pusher->interval_ms);
    const uint32_t most = lesser(lesser(FIRST_RETRY, pusher->interval_ms) << pusher->failures, longest);
    /* Anyone on the path could have set the pause, so it is bounded too. */
    pause = lesser(pause, longest / SECOND) * SECOND;
    enter(pusher, IDLE, now, greater(between(most / 2, most, random), between(pause, pause + pause / 2, random)));
    if (most < longest) {
        pusher->failures++;
    }
    return AVOW_PUSH_FAILED;
}

void avow_pusher_init(avow_pusher_t *pusher, uint8_t *buffer, size_t capacity, uint32_t interval_ms, uint32_t now,
                      uint32_t random) {
    interval_ms = lesser(greater(interval_ms, SECOND), LONGEST_INTERVAL);
    *pusher = (avow_pusher_t){.token = {buffer, capacity, 0}, .interval_ms = interval_ms};
    enter(pusher, IDLE, now, between(0, lesser(START_SPREAD, interval_ms / 2), random));
}

uint32_t avow_pusher_delay(const avow_pusher_t *pusher, uint32_t now) {
    return pusher->delay - lesser(now - pusher->since, pusher->delay);
}

bool avow_pusher_is_idle(const avow_pusher_t *pusher) {
    return pusher->state == IDLE;
}

bool avow_pusher_poll(avow_pusher_t *pusher, uint32_t now, uint32_t random, avow_push_request_t *request) {
    if (avow_pusher_delay(pusher, now) > 0) {
        return false;
    }
    const uint32_t timeout = lesser(greater(pusher->interval_ms, SHORTEST_TIMEOUT), LONGEST_TIMEOUT);
    if (pusher->state == IDLE) {
        *request = (avow_push_request_t){"nonce", AVOW_ABSENT, {NULL, 0}, pusher->is_session_dead};
        pusher->is_session_dead = false;
        enter(pusher, AWAITING_NONCE, now, timeout);
        return true;
    }
    if (pusher->state == HAS_EVIDENCE) {
        const avow_buffer_t *token = &pusher->token;
        *request =
            (avow_push_request_t){"evidence", avow_token_content_format(token), {token->buffer, token->size}, false};
        enter(pusher, AWAITING_RESULT, now, timeout);
        return true;
    }
    /* A verifier that has restarted, or a NAT that has forgotten us, looks like this. */
    pusher->is_session_dead = true;
    back_off(pusher, now, random, 0);
    return false;
}

/* A refused nonce is no verdict: the verifier has restarted, or the device was slow. */
static bool is_verdict(const avow_push_response_t *response) {
    const avow_bytes_t *codes = &response->payload;
    const bool is_about_nonce =
        (codes->size >= 6 && memcmp(codes->data, "nonce-", 6) == 0) || avow_is_text(codes, "replay");
    return response->code == AVOW_CODE(4, 3) && !is_about_nonce;
}

avow_push_outcome_t avow_pusher_handle(avow_pusher_t *pusher, uint32_t now, uint32_t random,
                                       const avow_push_response_t *response) {
    const bool is_success = response->code >> 5 == 2;
    const avow_bytes_t *payload = &response->payload;
    if (pusher->state == IDLE || pusher->state == HAS_EVIDENCE) {
        return AVOW_PUSH_CONTINUES;
    }
    if (pusher->state == AWAITING_NONCE && is_success && avow_is_nonce_size(payload->size) && !avow_is_bound(payload) &&
        avow_token_make(&pusher->token, payload) == PSA_SUCCESS) {
        enter(pusher, HAS_EVIDENCE, now, 0);
        return AVOW_PUSH_CONTINUES;
    }
    if (pusher->state == AWAITING_RESULT && (is_success || is_verdict(response))) {
        /* The first wait is spread over most of the interval, to separate devices that were switched on together. */
        const uint32_t least = pusher->interval_ms / 10 * (pusher->has_had_verdict ? 9 : 1);
        enter(pusher, IDLE, now, between(least, pusher->interval_ms, random));
        pusher->has_had_verdict = true;
        pusher->failures = 0;
        return is_success ? AVOW_PUSH_RESULT : AVOW_PUSH_REFUSED;
    }
    pusher->is_session_dead = response->code == AVOW_NO_RESPONSE;
    /* The Max-Age of a nonce is its lifetime, and no request to pause. */
    return back_off(pusher, now, random, is_success ? 0 : response->max_age);
}
