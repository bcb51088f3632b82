/*
 * Avow's protocol for a device that has the PSA Attestation API and the PSA Crypto API.
 *
 * The library is C99. It has no heap, no I/O and no global state: the caller owns each structure and buffer, moves the
 * CoAP messages, and gives the time and random numbers. Calls on one structure must not overlap. The fields of
 * avow_responder_t and avow_pusher_t are private, unless their comment says otherwise.
 */
#ifndef AVOW_H
#define AVOW_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <psa/crypto.h>

#ifdef __cplusplus
extern "C" {
#endif

/* A CoAP code, as in a message's second byte. */
#define AVOW_CODE(class, detail) ((uint8_t)((class) << 5 | (detail)))
#define AVOW_POST AVOW_CODE(0, 2)
#define AVOW_FETCH AVOW_CODE(0, 5)
/* Stands for an option that a message does not have. */
#define AVOW_ABSENT (-1)

typedef struct {
    const uint8_t *data;
    size_t size;
} avow_bytes_t;

/* Memory of the caller's, whose first `size` bytes are in use. A token needs PSA_INITIAL_ATTEST_MAX_TOKEN_SIZE. */
typedef struct {
    uint8_t *buffer;
    size_t capacity;
    size_t size;
} avow_buffer_t;

/* ---- Enrolment ---- */

/* With its final null. */
#define AVOW_DTLS_IDENTITY_SIZE 33
/* Enough for a P-521 point in hex, with its final null. */
#define AVOW_PUBLIC_KEY_TEXT_SIZE 267

typedef struct {
    /* A token for a challenge of zeros, for `device add --from-token`. It lies in the caller's buffer. */
    avow_bytes_t token;
    /* It lies within that token. */
    avow_bytes_t instance_id;
    /* What to present with the pre-shared key: the start of the instance ID, in hex. */
    char dtls_identity[AVOW_DTLS_IDENTITY_SIZE];
} avow_identity_t;

/* Makes a token in `buffer`, and reads from it who the device is. */
psa_status_t avow_identify(uint8_t *buffer, size_t capacity, avow_identity_t *identity);

/* Writes the public half of the attestation key in hex, for `device add --key`. The platform must allow the export. */
psa_status_t avow_public_key(psa_key_id_t attestation_key, char *text, size_t capacity);

/* Writes `size` bytes as 2 * size digits and a null. */
void avow_to_hex(const uint8_t *bytes, size_t size, char *text);

/* ---- The responder, for a device that the verifier challenges at /attest ---- */

typedef struct {
    avow_buffer_t token;
    uint8_t largest_block;
} avow_responder_t;

typedef struct {
    uint8_t method;
    /* The whole payload. A request for a later block may have none. */
    avow_bytes_t payload;
    /* The value of the Block2 option, or AVOW_ABSENT. */
    int32_t block2;
} avow_request_t;

#define AVOW_ETAG_SIZE 4

/* Send each option that is there, and Max-Age 0. The bytes are good until the next call. */
typedef struct {
    uint8_t code;
    /* AVOW_ETAG_SIZE bytes, or NULL. */
    const uint8_t *etag;
    /* The values of these options, or AVOW_ABSENT. */
    int32_t content_format;
    int32_t block2;
    avow_bytes_t payload;
} avow_response_t;

/*
 * `block_size` is the longest payload of a response, and is rounded down to a power of two from 16 to 1024. If the CoAP
 * stack cuts blocks itself, give 0 here and AVOW_ABSENT as each request's block2.
 */
void avow_responder_init(avow_responder_t *responder, uint8_t *buffer, size_t capacity, size_t block_size);

/* Answers one request. It signs once for each nonce, so a retransmission or a later block gets the same token. */
void avow_respond(avow_responder_t *responder, const avow_request_t *request, avow_response_t *response);

/* ---- The pusher, for a device that calls the verifier ---- */

/*
 * Each `now` is in milliseconds, on a clock that runs through sleep and may wrap. Each `random` is a new random number,
 * which keeps devices from calling together; it need not be secret.
 */
typedef struct {
    /* The token that was sent last. It may be read. */
    avow_buffer_t token;
    uint32_t interval_ms;
    uint32_t since;
    uint32_t delay;
    uint8_t state;
    uint8_t failures;
    bool has_had_verdict;
    bool is_session_dead;
} avow_pusher_t;

/* A confirmable POST to send. */
typedef struct {
    /* One segment: "nonce" or "evidence". */
    const char *path;
    /* Or AVOW_ABSENT. */
    int32_t content_format;
    avow_bytes_t payload;
    /* The last request got no answer: first close the DTLS session and its socket, and open new ones. */
    bool needs_new_session;
} avow_push_request_t;

/* The code to give when the stack has given up a request, or its handshake has failed. */
#define AVOW_NO_RESPONSE 0

typedef struct {
    uint8_t code;
    /* The Max-Age option in seconds, or 0. */
    uint32_t max_age;
    /* The whole payload. */
    avow_bytes_t payload;
} avow_push_response_t;

typedef enum {
    /* The push is not over, or this response was not awaited. */
    AVOW_PUSH_CONTINUES,
    /* The payload is a signed result, which avow_check_result() checks. */
    AVOW_PUSH_RESULT,
    /* The verifier does not trust the device. The payload has the reason codes as text, and nothing signs them. */
    AVOW_PUSH_REFUSED,
    /* There is no verdict. The pusher tries again. */
    AVOW_PUSH_FAILED
} avow_push_outcome_t;

/* `interval_ms` is the time between pushes, from a second to twelve days. */
void avow_pusher_init(avow_pusher_t *pusher, uint8_t *buffer, size_t capacity, uint32_t interval_ms, uint32_t now,
                      uint32_t random);

/* The milliseconds until avow_pusher_poll() must be called. */
uint32_t avow_pusher_delay(const avow_pusher_t *pusher, uint32_t now);

/* Whether no response is awaited, so that the radio may sleep for avow_pusher_delay(). */
bool avow_pusher_is_idle(const avow_pusher_t *pusher);

/* Returns true if `request` is to be sent now. It replaces any request that is still open. */
bool avow_pusher_poll(avow_pusher_t *pusher, uint32_t now, uint32_t random, avow_push_request_t *request);

/* Takes the response to the last request. If that is a nonce, this call signs the token. */
avow_push_outcome_t avow_pusher_handle(avow_pusher_t *pusher, uint32_t now, uint32_t random,
                                       const avow_push_response_t *response);

/* ---- Signed results ---- */

#define AVOW_VERIFIER_KEY_SIZE 65

typedef enum { AVOW_UNTRUSTED, AVOW_WARNING, AVOW_TRUSTED } avow_status_t;

typedef struct {
    avow_status_t status;
    /* For how many seconds it holds. Count them from when the nonce was asked for. */
    uint32_t lifetime_seconds;
    /* When it was made, in seconds since 1970 on the verifier's clock. */
    uint32_t issued_at;
} avow_result_t;

/* Imports the point that `avow-verifier result-key --point` prints, as a volatile key. */
psa_status_t avow_import_verifier_key(const uint8_t point[AVOW_VERIFIER_KEY_SIZE], psa_key_id_t *key);

/*
 * Checks that the verifier has signed `message`, and that it answers `token`: the same nonce and the same instance ID.
 *
 * It returns PSA_ERROR_INVALID_SIGNATURE if another key has signed, PSA_ERROR_NOT_PERMITTED for the result of another
 * token, and PSA_ERROR_INVALID_ARGUMENT for what is no result. After any error the status is AVOW_UNTRUSTED.
 *
 * The nonce is the verifier's. Without DTLS, someone on the path can play back an old nonce and then its old result.
 */
psa_status_t avow_check_result(psa_key_id_t verifier_key, const avow_buffer_t *token, const avow_bytes_t *message,
                               avow_result_t *result);

/*
 * Takes the answer to POST /key, whose request is the SHA-256 of the point that the device has. If `verifier_key` has
 * handed over to another key, `point` gets that: keep it, and import it in place of the old one.
 */
psa_status_t avow_follow_key(psa_key_id_t verifier_key, const avow_bytes_t *message,
                             uint8_t point[AVOW_VERIFIER_KEY_SIZE]);

/* ---- Bound requests ---- */

/*
 * Each takes a nonce from POST /nonce, and writes a message for the verifier, to be sent with AVOW_REQUEST_FORMAT.
 * A 2.04 brings the answer; a 4.03 has the reason as text, which nothing signs. Start each try with a new nonce.
 */
#define AVOW_REQUEST_FORMAT 60
#define AVOW_POINT_SIZE 65
/* A request's buffer needs this much besides the token, the chain and the name. */
#define AVOW_REQUEST_OVERHEAD 176

/* What is kept from a request to its answer. Start it as {0}. */
typedef struct {
    /* The fresh key, which is volatile. */
    psa_key_id_t key;
    uint8_t point[AVOW_POINT_SIZE];
    uint8_t challenge[64];
} avow_call_t;

/* Destroys the fresh key. Call it when the device gives up; a new request and a good answer do it themselves. */
void avow_call_end(avow_call_t *call);

/*
 * For POST /enrol. `chain` is the certificate of the attestation key and those above it, in DER, one after another.
 * With `name` NULL, the device is named after its certificate.
 */
psa_status_t avow_enrol_request(avow_call_t *call, const avow_bytes_t *nonce, const avow_bytes_t *chain,
                                const char *name, avow_buffer_t *message);

#define AVOW_PSK_SIZE 16

typedef struct {
    /* The key for DTLS. Keep it in protected storage. */
    uint8_t psk[AVOW_PSK_SIZE];
    /* For avow_pusher_init(), in milliseconds. */
    uint32_t interval_ms;
} avow_membership_t;

/*
 * Its errors are those of avow_check_result(). PSA_ERROR_ALREADY_EXISTS says that an operator has enrolled the device,
 * so that it gets no key this way.
 */
psa_status_t avow_enrol_answer(avow_call_t *call, psa_key_id_t verifier_key, const avow_bytes_t *message,
                               avow_membership_t *membership);

/* For POST /secret. Its token counts as a push. */
psa_status_t avow_secret_request(avow_call_t *call, const avow_bytes_t *nonce, const char *name,
                                 avow_buffer_t *message);

/* An answer is this much longer than its secret, at most. */
#define AVOW_SECRET_OVERHEAD 320

/* Its errors are those of avow_check_result(), and PSA_ERROR_BUFFER_TOO_SMALL. */
psa_status_t avow_secret_answer(avow_call_t *call, psa_key_id_t verifier_key, const avow_bytes_t *message,
                                uint8_t *secret, size_t capacity, size_t *size);

/*
 * For POST /certificate. Its token counts as a push. `key` is a key pair on P-256 that stays the caller's. Make a new
 * one for each certificate, so that a stolen key ends with its certificate.
 */
psa_status_t avow_certificate_request(avow_call_t *call, const avow_bytes_t *nonce, psa_key_id_t key,
                                      avow_buffer_t *message);

typedef struct {
    /* The certificate and any intermediates, in DER, one after another. They lie within the message. */
    avow_bytes_t chain;
    /* For how many seconds it is good. */
    uint32_t lifetime_seconds;
    /* The device's interval in milliseconds. Its pass needs evidence this often. */
    uint32_t interval_ms;
} avow_certificate_t;

/* Its errors are those of avow_check_result(). */
psa_status_t avow_certificate_answer(avow_call_t *call, psa_key_id_t verifier_key, const avow_bytes_t *message,
                                     avow_certificate_t *certificate);

#ifdef __cplusplus
}
#endif

#endif
