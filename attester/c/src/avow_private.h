/* What the library's files share. Firmware includes only avow.h. */
#ifndef AVOW_PRIVATE_H
#define AVOW_PRIVATE_H

#include "avow.h"

/* CBOR's major types. */
enum { AVOW_UNSIGNED, AVOW_NEGATIVE, AVOW_BYTES, AVOW_TEXT, AVOW_ARRAY, AVOW_MAP, AVOW_TAG, AVOW_SIMPLE, AVOW_INVALID };

/*
 * The CBOR readers take their item from the front of `input`, and leave the rest there. After a failure `input` is of
 * no use. Indefinite lengths are not read; neither a PSA token nor a result may have them.
 */

/* Returns the major type. An argument of more than 32 bits is read as UINT32_MAX. */
int avow_cbor_head(avow_bytes_t *input, uint32_t *argument);
/* `content` may be `input` itself. */
bool avow_cbor_string(avow_bytes_t *input, int type, avow_bytes_t *content);
bool avow_cbor_skip(avow_bytes_t *input);
/* These move from a map to the value under one of its keys. */
bool avow_cbor_find(avow_bytes_t *input, int32_t label);
bool avow_cbor_find_text(avow_bytes_t *input, const char *name);
/* Moves from a COSE_Sign1 or COSE_Mac0, tagged or not, to its first element. */
bool avow_cose_enter(avow_bytes_t *input);
/* Checks a COSE_Sign1 of the verifier, and moves to the content of its payload. */
psa_status_t avow_cose_verify(psa_key_id_t key, avow_bytes_t *message);

bool avow_is_text(const avow_bytes_t *bytes, const char *text);

/* Replaces the token with one for this challenge. After a failure there is none. */
psa_status_t avow_token_make(avow_buffer_t *token, const avow_bytes_t *challenge);
bool avow_token_nonce(const avow_buffer_t *token, avow_bytes_t *nonce);
bool avow_token_instance_id(const avow_buffer_t *token, avow_bytes_t *instance_id);
int32_t avow_token_content_format(const avow_buffer_t *token);
bool avow_token_has_nonce(const avow_buffer_t *token, const avow_bytes_t *nonce);

bool avow_is_nonce_size(size_t size);
/* Whether it is a bound challenge. Only the device may choose one, so none that comes from outside is signed. */
bool avow_is_bound(const avow_bytes_t *challenge);
/* The first 32 bytes of each. */
extern const char avow_bound_label[];

/* One entry in the details of a bound request. One with no data is left out. */
typedef struct {
    uint8_t label;
    uint8_t type;
    avow_bytes_t value;
} avow_detail_t;

/* Writes the request, with a token for its challenge. If `own_key` is 0, it makes a fresh key for the call. */
psa_status_t avow_call_begin(avow_call_t *call, psa_key_id_t own_key, const char *purpose, const avow_bytes_t *nonce,
                             const avow_detail_t *details, size_t count, avow_buffer_t *message);
/* Checks the verifier's answer to the call, and moves to the map in it. */
psa_status_t avow_call_answer(const avow_call_t *call, psa_key_id_t verifier_key, avow_bytes_t *message);
/* These read an entry of an answer. */
bool avow_answer_bytes(const avow_bytes_t *answer, int32_t label, avow_bytes_t *value);
bool avow_answer_number(const avow_bytes_t *answer, int32_t label, uint32_t *number);
/* Opens what HPKE has sealed to the call's key. */
psa_status_t avow_call_open(const avow_call_t *call, const avow_bytes_t *sealed, uint8_t *plain, size_t capacity,
                            size_t *size);

/* The entries of an answer. */
enum {
    AVOW_PURPOSE,
    AVOW_CHALLENGE,
    AVOW_SIGNER,
    AVOW_SEALED,
    AVOW_NAME,
    AVOW_INTERVAL,
    AVOW_CREDENTIAL,
    AVOW_LIFETIME,
    AVOW_SERIAL,
    AVOW_NEXT_KEY
};

#endif
