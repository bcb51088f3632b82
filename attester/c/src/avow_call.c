/* A bound request, and the check of its answer. */
#include <string.h>

#include "avow_private.h"

enum { LABEL_SIZE = 32, LONG_HEAD = 3, LONGEST_STRING = 0xffff };

/* It counts on past the buffer's end, so that one check at the end is enough. */
static void put(avow_buffer_t *message, const void *bytes, size_t size) {
    if (message->size + size <= message->capacity) {
        memcpy(message->buffer + message->size, bytes, size);
    }
    message->size += size;
}

static void put_byte(avow_buffer_t *message, size_t byte) {
    put(message, &(uint8_t){(uint8_t)byte}, 1);
}

/* Each length takes two bytes, so that it can be filled in afterwards. */
static void set_head(uint8_t head[LONG_HEAD], int type, size_t size) {
    head[0] = (uint8_t)(type << 5 | 25);
    head[1] = (uint8_t)(size >> 8);
    head[2] = (uint8_t)size;
}

static void put_string(avow_buffer_t *message, int type, const void *content, size_t size) {
    uint8_t head[LONG_HEAD];
    set_head(head, type, size);
    put(message, head, sizeof head);
    put(message, content, size);
}

void avow_call_end(avow_call_t *call) {
    (void)psa_destroy_key(call->key);
    *call = (avow_call_t){0};
}

static psa_status_t make_key(avow_call_t *call) {
    psa_key_attributes_t attributes = psa_key_attributes_init();
    psa_set_key_type(&attributes, PSA_KEY_TYPE_ECC_KEY_PAIR(PSA_ECC_FAMILY_SECP_R1));
    psa_set_key_bits(&attributes, 256);
    psa_set_key_usage_flags(&attributes, PSA_KEY_USAGE_DERIVE);
    psa_set_key_algorithm(&attributes, PSA_ALG_ECDH);
    return psa_generate_key(&attributes, &call->key);
}

static psa_status_t take_key(avow_call_t *call, psa_key_id_t own_key) {
    avow_call_end(call);
    size_t size = 0;
    psa_status_t status = own_key == 0 ? make_key(call) : PSA_SUCCESS;
    if (status == PSA_SUCCESS) {
        status = psa_export_public_key(own_key == 0 ? call->key : own_key, call->point, AVOW_POINT_SIZE, &size);
    }
    return status == PSA_SUCCESS && size != AVOW_POINT_SIZE ? PSA_ERROR_INVALID_ARGUMENT : status;
}

psa_status_t avow_call_begin(avow_call_t *call, psa_key_id_t own_key, const char *purpose, const avow_bytes_t *nonce,
                             const avow_detail_t *details, size_t count, avow_buffer_t *message) {
    message->size = 0;
    psa_status_t status = avow_is_nonce_size(nonce->size) ? take_key(call, own_key) : PSA_ERROR_INVALID_ARGUMENT;
    if (status != PSA_SUCCESS) {
        return status;
    }
    /* A map with the statement under 1. That is an array of four. */
    put(message, "\xa2\x01\0\0\0", 2 + LONG_HEAD);
    const size_t start = message->size;
    put_byte(message, AVOW_ARRAY << 5 | 4);
    put_string(message, AVOW_TEXT, purpose, strlen(purpose));
    put_string(message, AVOW_BYTES, nonce->data, nonce->size);
    put_string(message, AVOW_BYTES, call->point, AVOW_POINT_SIZE);
    size_t given = 0;
    for (size_t index = 0; index < count; index++) {
        given += details[index].value.data != NULL;
    }
    put_byte(message, AVOW_MAP << 5 | given);
    for (const avow_detail_t *detail = details; given > 0; detail++) {
        if (detail->value.data != NULL) {
            put_byte(message, detail->label);
            put_string(message, detail->type, detail->value.data, detail->value.size);
            given--;
        }
    }
    const size_t size = message->size - start;
    put(message, "\x02\0\0\0", 1 + LONG_HEAD);
    const size_t token_start = message->size;
    message->size = 0;
    if (token_start > message->capacity || size > LONGEST_STRING) {
        return PSA_ERROR_BUFFER_TOO_SMALL;
    }
    set_head(message->buffer + start - LONG_HEAD, AVOW_BYTES, size);

    memcpy(call->challenge, avow_bound_label, LABEL_SIZE);
    status = psa_hash_compute(PSA_ALG_SHA_256, message->buffer + start, size, call->challenge + LABEL_SIZE,
                              sizeof call->challenge - LABEL_SIZE, &(size_t){0});
    avow_buffer_t token = {message->buffer + token_start, message->capacity - token_start, 0};
    if (status == PSA_SUCCESS) {
        status = avow_token_make(&token, &(avow_bytes_t){call->challenge, sizeof call->challenge});
    }
    if (status == PSA_SUCCESS) {
        set_head(token.buffer - LONG_HEAD, AVOW_BYTES, token.size);
        message->size = token_start + token.size;
    }
    return status;
}

bool avow_answer_bytes(const avow_bytes_t *answer, int32_t label, avow_bytes_t *value) {
    *value = *answer;
    return avow_cbor_find(value, label) && avow_cbor_string(value, AVOW_BYTES, value);
}

bool avow_answer_number(const avow_bytes_t *answer, int32_t label, uint32_t *number) {
    avow_bytes_t value = *answer;
    return avow_cbor_find(&value, label) && avow_cbor_head(&value, number) == AVOW_UNSIGNED;
}

psa_status_t avow_call_answer(const avow_call_t *call, psa_key_id_t verifier_key, avow_bytes_t *message) {
    const psa_status_t status = avow_cose_verify(verifier_key, message);
    avow_bytes_t challenge;
    if (status != PSA_SUCCESS) {
        return status;
    }
    if (!avow_answer_bytes(message, AVOW_CHALLENGE, &challenge)) {
        return PSA_ERROR_INVALID_ARGUMENT;
    }
    /* The challenge covers the purpose too. That of an ended call has no label, so it matches none. */
    const bool is_ours = challenge.size == sizeof call->challenge && avow_is_bound(&challenge) &&
                         memcmp(challenge.data, call->challenge, challenge.size) == 0;
    return is_ours ? PSA_SUCCESS : PSA_ERROR_NOT_PERMITTED;
}

psa_status_t avow_follow_key(psa_key_id_t verifier_key, const avow_bytes_t *message,
                             uint8_t point[AVOW_VERIFIER_KEY_SIZE]) {
    avow_bytes_t handover = *message;
    avow_bytes_t next;
    const psa_status_t status = avow_cose_verify(verifier_key, &handover);
    if (status != PSA_SUCCESS) {
        return status;
    }
    /* No other message of the verifier has this entry. */
    if (!avow_answer_bytes(&handover, AVOW_NEXT_KEY, &next) || next.size != AVOW_VERIFIER_KEY_SIZE) {
        return PSA_ERROR_INVALID_ARGUMENT;
    }
    memcpy(point, next.data, next.size);
    return PSA_SUCCESS;
}
