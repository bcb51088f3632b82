/* The resource /attest, with its answer in blocks (RFC 7959). */
#include "avow_private.h"

/* A Block2 value is the block's number, a bit for "more", and the size as an exponent: 16 << exponent bytes. */
enum { NUMBER_SHIFT = 4, MORE = 8, EXPONENT_MASK = 7, LARGEST_EXPONENT = 6, NO_BLOCKS = 0xff };

void avow_responder_init(avow_responder_t *responder, uint8_t *buffer, size_t capacity, size_t block_size) {
    uint8_t exponent = 0;
    while (exponent < LARGEST_EXPONENT && (size_t)32 << exponent <= block_size) {
        exponent++;
    }
    *responder = (avow_responder_t){{buffer, capacity, 0}, block_size == 0 ? (uint8_t)NO_BLOCKS : exponent};
}

/* Makes sure that the token is the one that is asked for. Returns 0, or the code of an error. */
static uint8_t prepare_token(avow_buffer_t *token, const avow_request_t *request) {
    if (request->payload.size == 0 && request->block2 >= 1 << NUMBER_SHIFT) {
        return token->size > 0 ? 0 : AVOW_CODE(4, 8);
    }
    if (!avow_is_nonce_size(request->payload.size)) {
        return AVOW_CODE(4, 0);
    }
    if (avow_is_bound(&request->payload)) {
        return AVOW_CODE(4, 3);
    }
    if (avow_token_has_nonce(token, &request->payload)) {
        return 0;
    }
    return avow_token_make(token, &request->payload) == PSA_SUCCESS ? 0 : AVOW_CODE(5, 3);
}

/* Narrows the payload to the block that is asked for. Returns false if there is no such block. */
static bool cut_block(uint32_t exponent, int32_t wanted, avow_response_t *response) {
    size_t offset = 0;
    if (wanted >= 0) {
        const uint32_t wanted_exponent = (uint32_t)wanted & EXPONENT_MASK;
        if (wanted_exponent > LARGEST_EXPONENT || wanted >> 24 != 0) {
            return false;
        }
        offset = (size_t)(wanted >> NUMBER_SHIFT) * 16 << wanted_exponent;
        exponent = wanted_exponent < exponent ? wanted_exponent : exponent;
    } else if (exponent == NO_BLOCKS || response->payload.size <= (size_t)16 << exponent) {
        return true;
    }
    if (offset >= response->payload.size) {
        return false;
    }
    const size_t size = (size_t)16 << exponent;
    const bool has_more = response->payload.size - offset > size;
    response->block2 = (int32_t)(offset / size << NUMBER_SHIFT | (has_more ? MORE : 0U) | exponent);
    response->payload.data += offset;
    response->payload.size = has_more ? size : response->payload.size - offset;
    return true;
}

void avow_respond(avow_responder_t *responder, const avow_request_t *request, avow_response_t *response) {
    avow_buffer_t *token = &responder->token;
    *response = (avow_response_t){AVOW_CODE(4, 5), NULL, AVOW_ABSENT, AVOW_ABSENT, {NULL, 0}};
    if (request->method != AVOW_FETCH && request->method != AVOW_POST) {
        return;
    }
    response->code = prepare_token(token, request);
    if (response->code != 0) {
        return;
    }
    response->payload = (avow_bytes_t){token->buffer, token->size};
    if (!cut_block(responder->largest_block, request->block2, response)) {
        response->code = AVOW_CODE(4, 0);
        response->payload.size = 0;
        return;
    }
    response->code = request->method == AVOW_FETCH ? AVOW_CODE(2, 5) : AVOW_CODE(2, 4);
    response->content_format = avow_token_content_format(token);
    /* A token ends with its signature, which differs from token to token. */
    response->etag = token->buffer + token->size - AVOW_ETAG_SIZE;
}
