/* As much of CBOR (RFC 8949) as it takes to find a claim. */
#include <string.h>

#include "avow_private.h"

enum { ONE_BYTE_FOLLOWS = 24, EIGHT_BYTES_FOLLOW = 27 };

static bool advance(avow_bytes_t *input, size_t size) {
    if (size > input->size) {
        return false;
    }
    input->data += size;
    input->size -= size;
    return true;
}

int avow_cbor_head(avow_bytes_t *input, uint32_t *argument) {
    const uint8_t *head = input->data;
    if (!advance(input, 1)) {
        return AVOW_INVALID;
    }
    *argument = head[0] & 31U;
    if (*argument >= ONE_BYTE_FOLLOWS) {
        const size_t size = (size_t)1 << (*argument - ONE_BYTE_FOLLOWS);
        if (*argument > EIGHT_BYTES_FOLLOW || !advance(input, size)) {
            return AVOW_INVALID;
        }
        *argument = 0;
        for (size_t index = 1; index <= size; index++) {
            *argument = *argument >> 24 != 0 ? UINT32_MAX : *argument << 8 | head[index];
        }
    }
    return head[0] >> 5;
}

bool avow_cbor_string(avow_bytes_t *input, int type, avow_bytes_t *content) {
    uint32_t size;
    if (avow_cbor_head(input, &size) != type || !advance(input, size)) {
        return false;
    }
    content->data = input->data - size;
    content->size = size;
    return true;
}

/* It counts the items that are still to come, so deep nesting needs no stack. */
bool avow_cbor_skip(avow_bytes_t *input) {
    for (size_t pending = 1; pending > 0; pending--) {
        uint32_t argument;
        const int type = avow_cbor_head(input, &argument);
        /* Each item takes a byte, which also keeps the count from overflowing. */
        if (type == AVOW_INVALID || pending - 1 > input->size) {
            return false;
        }
        if (type >= AVOW_BYTES && type <= AVOW_MAP && argument > input->size) {
            return false;
        }
        if (type == AVOW_BYTES || type == AVOW_TEXT) {
            advance(input, argument);
        } else if (type == AVOW_ARRAY) {
            pending += argument;
        } else if (type == AVOW_MAP) {
            pending += 2 * (size_t)argument;
        } else if (type == AVOW_TAG) {
            pending++;
        }
    }
    return true;
}

/* Finds the key with this head. If it is a string, `text` is its content. */
static bool find(avow_bytes_t *input, int type, uint32_t argument, const char *text) {
    uint32_t entries;
    if (avow_cbor_head(input, &entries) != AVOW_MAP) {
        return false;
    }
    for (; entries > 0; entries--) {
        avow_bytes_t key = *input;
        uint32_t found;
        if (!avow_cbor_skip(input)) {
            return false;
        }
        if (avow_cbor_head(&key, &found) == type && found == argument &&
            (text == NULL || memcmp(key.data, text, found) == 0)) {
            return true;
        }
        if (!avow_cbor_skip(input)) {
            return false;
        }
    }
    return false;
}

bool avow_cbor_find(avow_bytes_t *input, int32_t label) {
    return label < 0 ? find(input, AVOW_NEGATIVE, (uint32_t)(-1 - label), NULL)
                     : find(input, AVOW_UNSIGNED, (uint32_t)label, NULL);
}

bool avow_cbor_find_text(avow_bytes_t *input, const char *name) {
    return find(input, AVOW_TEXT, (uint32_t)strlen(name), name);
}

bool avow_is_text(const avow_bytes_t *bytes, const char *text) {
    return bytes->size == strlen(text) && memcmp(bytes->data, text, bytes->size) == 0;
}
