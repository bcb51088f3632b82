/* The library on Mbed TLS, with a platform that counts its signings. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <psa/initial_attestation.h>

#include "avow.h"

#define CHECK(condition) check(condition, #condition, __LINE__)
#define PUT(at, literal) put(at, literal, sizeof(literal) - 1)
#define TEXT(literal) ((avow_bytes_t){(const uint8_t *)(literal), sizeof(literal) - 1})
#define ES256 PSA_ALG_ECDSA(PSA_ALG_SHA_256)
#define NOTHING ((avow_bytes_t){NULL, 0})
#define NONCE TEXT("a nonce of just thirty-two bytes")
#define OTHER_NONCE TEXT("another one of thirty-two bytes.")
#define BOUND TEXT("Avow bound challenge, version 1.and a hash of thirty-two bytes..")
#define ID_IN_HEX "0130313233343536373839616263646566303132333435363738396162636465ff"
#define MINUTE 60000

static enum { RFC_9783, PSA_2, LEGACY, FAILING, UNREADABLE } platform;
static uint8_t signings;
static uint8_t buffer[PSA_INITIAL_ATTEST_MAX_TOKEN_SIZE];

static void check(bool holds, const char *condition, int line) {
    if (!holds) {
        (void)fprintf(stderr, "line %d: %s\n", line, condition);
        abort();
    }
}

static uint8_t *put(uint8_t *at, const void *bytes, size_t size) {
    memcpy(at, bytes, size);
    return at + size;
}

static uint8_t *put_string(uint8_t *at, uint8_t head, avow_bytes_t string) {
    *at++ = head;
    *at++ = (uint8_t)string.size;
    return put(at, string.data, string.size);
}

psa_status_t psa_initial_attest_get_token(const uint8_t *challenge, size_t challenge_size, uint8_t *token,
                                          size_t capacity, size_t *token_size) {
    if (platform == FAILING || capacity < sizeof buffer) {
        return PSA_ERROR_GENERIC_ERROR;
    }
    uint8_t claims[255];
    uint8_t *at = PUT(claims, "\xa4\x19\x09\x5f\x81\xa1\x01\xc1\x80\x19\x01\x09");
    at = put_string(at, 0x78, platform == RFC_9783 ? TEXT("tag:psacertified.org,2023:psa#tfm") : TEXT("other"));
    at = platform == LEGACY ? PUT(at, "\x3a\x00\x01\x25\x00") : PUT(at, "\x19\x01\x00");
    at = put_string(at, 0x58, TEXT("\0010123456789abcdef0123456789abcde\377"));
    at = platform == LEGACY ? PUT(at, "\x3a\x00\x01\x24\xff") : PUT(at, "\x0a");
    at = put_string(at, 0x58, (avow_bytes_t){challenge, challenge_size});
    uint8_t *end =
        put_string(PUT(token, "\xd2\x84\x43\xa1\x01\x26\xa0"), 0x58, (avow_bytes_t){claims, (size_t)(at - claims)});
    end = PUT(end, "\x58\x40");
    memset(end, ++signings, 64);
    *token_size = platform == UNREADABLE ? 20 : (size_t)(end + 64 - token);
    return PSA_SUCCESS;
}

static psa_key_id_t new_key(void) {
    psa_key_attributes_t attributes = psa_key_attributes_init();
    psa_set_key_type(&attributes, PSA_KEY_TYPE_ECC_KEY_PAIR(PSA_ECC_FAMILY_SECP_R1));
    psa_set_key_bits(&attributes, 256);
    psa_set_key_usage_flags(&attributes, PSA_KEY_USAGE_SIGN_HASH);
    psa_set_key_algorithm(&attributes, ES256);
    psa_key_id_t key = 0;
    CHECK(psa_generate_key(&attributes, &key) == PSA_SUCCESS);
    return key;
}

static void each_generation_gives_its_identity(void) {
    for (platform = RFC_9783; platform <= UNREADABLE; platform++) {
        avow_identity_t identity;
        CHECK((avow_identify(buffer, sizeof buffer, &identity) == PSA_SUCCESS) == (platform <= LEGACY));
        if (platform <= LEGACY) {
            CHECK(identity.instance_id.size == 33 && identity.token.data == buffer);
            CHECK(strlen(identity.dtls_identity) == 32 && strncmp(identity.dtls_identity, ID_IN_HEX, 32) == 0);
        }
    }
    platform = RFC_9783;
}

static void the_public_key_fits_a_buffer_of_just_its_size(void) {
    const psa_key_id_t key = new_key();
    uint8_t point[65];
    char expected[131];
    char text[131];
    CHECK(psa_export_public_key(key, point, sizeof point, &(size_t){0}) == PSA_SUCCESS);
    avow_to_hex(point, sizeof point, expected);
    CHECK(avow_public_key(key, text, sizeof text) == PSA_SUCCESS && strcmp(text, expected) == 0);
    CHECK(avow_public_key(key, text, sizeof text - 1) == PSA_ERROR_BUFFER_TOO_SMALL && text[0] == '\0');
}

static avow_response_t ask(avow_responder_t *responder, uint8_t method, avow_bytes_t nonce, int32_t block2) {
    avow_response_t response;
    avow_respond(responder, &(avow_request_t){method, nonce, block2}, &response);
    CHECK(response.code >> 5 == 2 ||
          (response.payload.size == 0 && response.etag == NULL && response.block2 == AVOW_ABSENT));
    return response;
}

static void the_responder_refuses_what_it_must(void) {
    avow_responder_t responder;
    avow_responder_init(&responder, buffer, sizeof buffer, 0);
    signings = 0;
    CHECK(ask(&responder, AVOW_CODE(0, 1), NONCE, AVOW_ABSENT).code == AVOW_CODE(4, 5));
    CHECK(ask(&responder, AVOW_FETCH, TEXT("short"), AVOW_ABSENT).code == AVOW_CODE(4, 0));
    CHECK(ask(&responder, AVOW_FETCH, NOTHING, AVOW_ABSENT).code == AVOW_CODE(4, 0));
    CHECK(ask(&responder, AVOW_FETCH, NOTHING, 0x12).code == AVOW_CODE(4, 8));
    for (size_t size = 32; size <= 64; size += 16) {
        CHECK(ask(&responder, AVOW_POST, (avow_bytes_t){BOUND.data, size}, AVOW_ABSENT).code == AVOW_CODE(4, 3));
    }
    CHECK(signings == 0);
    CHECK(ask(&responder, AVOW_FETCH, NONCE, 0x07).code == AVOW_CODE(4, 0));
    CHECK(ask(&responder, AVOW_FETCH, NONCE, 0xfffff6).code == AVOW_CODE(4, 0));
    for (platform = FAILING; platform <= UNREADABLE; platform++) {
        CHECK(ask(&responder, AVOW_FETCH, OTHER_NONCE, AVOW_ABSENT).code == AVOW_CODE(5, 3));
        CHECK(ask(&responder, AVOW_FETCH, NOTHING, 0x12).code == AVOW_CODE(4, 8));
    }
    const int32_t formats[] = {10003, 263, 10004};
    for (platform = RFC_9783; platform <= LEGACY; platform++) {
        avow_responder_init(&responder, buffer, sizeof buffer, 0);
        const avow_response_t response = ask(&responder, AVOW_POST, NONCE, AVOW_ABSENT);
        CHECK(response.code == AVOW_CODE(2, 4) && response.block2 == AVOW_ABSENT);
        CHECK(response.content_format == formats[platform]);
    }
    platform = RFC_9783;
}

static void blocks_of_any_size_come_from_one_signing(void) {
    for (size_t own_size = 16; own_size <= 2048; own_size *= 2) {
        for (int32_t first = AVOW_ABSENT; first <= 6; first++) {
            avow_responder_t responder;
            avow_responder_init(&responder, buffer, sizeof buffer, own_size + 3);
            uint8_t whole[sizeof buffer];
            size_t size = 0;
            signings = 0;
            ask(&responder, AVOW_FETCH, NONCE, first);
            for (int32_t block2 = first;;) {
                const avow_response_t response = ask(&responder, AVOW_FETCH, size % 32 ? NOTHING : NONCE, block2);
                CHECK(response.code == AVOW_CODE(2, 5) && response.payload.size <= own_size && response.etag[0] == 1);
                CHECK(response.block2 < 0 || (size_t)(response.block2 >> 4) * 16 << (response.block2 & 7) == size);
                size = (size_t)(put(whole + size, response.payload.data, response.payload.size) - whole);
                if (response.block2 < 0 || (response.block2 & 8) == 0) {
                    break;
                }
                block2 = response.block2 + 8;
            }
            CHECK(signings == 1 && size == responder.token.size && memcmp(whole, buffer, size) == 0);
            const uint8_t *etag = ask(&responder, AVOW_FETCH, OTHER_NONCE, first).etag;
            CHECK(etag != NULL && etag[0] == 2);
        }
    }
}

/* The clock starts just before it wraps. */
static uint32_t now = UINT32_MAX - 1000;

static avow_push_request_t next_request(avow_pusher_t *pusher) {
    avow_push_request_t request;
    const uint32_t delay = avow_pusher_delay(pusher, now);
    CHECK(delay == 0 || !avow_pusher_poll(pusher, now + delay - 1, 0, &request));
    now += delay;
    CHECK(avow_pusher_poll(pusher, now, 0, &request) && !avow_pusher_is_idle(pusher));
    return request;
}

static avow_push_outcome_t answer(avow_pusher_t *pusher, uint8_t code, uint32_t max_age, avow_bytes_t payload) {
    return avow_pusher_handle(pusher, now, now * 2654435761U, &(avow_push_response_t){code, max_age, payload});
}

static avow_push_outcome_t push(avow_pusher_t *pusher, uint8_t code, avow_bytes_t payload) {
    avow_push_request_t request = next_request(pusher);
    CHECK(strcmp(request.path, "nonce") == 0 && request.payload.size == 0 && !request.needs_new_session);
    CHECK(answer(pusher, AVOW_CODE(2, 4), 60, NONCE) == AVOW_PUSH_CONTINUES && avow_pusher_delay(pusher, now) == 0);
    request = next_request(pusher);
    CHECK(strcmp(request.path, "evidence") == 0 && request.content_format == 10003 && request.payload.data == buffer);
    return answer(pusher, code, 0, payload);
}

static bool waits(const avow_pusher_t *pusher, uint32_t least, uint32_t most) {
    return avow_pusher_is_idle(pusher) && avow_pusher_delay(pusher, now) >= least &&
           avow_pusher_delay(pusher, now) <= most;
}

static void a_verdict_sets_the_interval_and_a_refused_nonce_does_not(void) {
    avow_pusher_t pusher;
    avow_pusher_init(&pusher, buffer, sizeof buffer, MINUTE, now, 123456);
    CHECK(waits(&pusher, 1, 4000) && answer(&pusher, AVOW_CODE(2, 4), 0, NONCE) == AVOW_PUSH_CONTINUES);
    CHECK(push(&pusher, AVOW_CODE(2, 4), TEXT("result")) == AVOW_PUSH_RESULT && waits(&pusher, 6000, MINUTE));
    CHECK(push(&pusher, AVOW_CODE(4, 3), TEXT("no-release")) == AVOW_PUSH_REFUSED && waits(&pusher, 54000, MINUTE));
    CHECK(push(&pusher, AVOW_CODE(4, 3), TEXT("nonce-expired")) == AVOW_PUSH_FAILED && waits(&pusher, 1000, 2000));
    CHECK(push(&pusher, AVOW_CODE(4, 3), TEXT("replay")) == AVOW_PUSH_FAILED && waits(&pusher, 2000, 4000));
    CHECK(push(&pusher, AVOW_CODE(2, 4), NOTHING) == AVOW_PUSH_RESULT && waits(&pusher, 54000, MINUTE));
    CHECK(push(&pusher, AVOW_CODE(5, 3), NOTHING) == AVOW_PUSH_FAILED && waits(&pusher, 1000, 2000));
}

static void silence_drops_the_session_and_backs_off_to_a_limit(void) {
    const uint32_t intervals[][2] = {
        {1000, 2000}, {MINUTE, 2 * MINUTE}, {4 * MINUTE, 5 * MINUTE}, {UINT32_MAX, 12 * 1440 * MINUTE}};
    for (size_t index = 0; index < 4; index++) {
        avow_pusher_t pusher;
        avow_pusher_init(&pusher, buffer, sizeof buffer, intervals[index][0], now, 0);
        const uint32_t longest = intervals[index][1];
        for (uint32_t round = 0; round < 300; round++) {
            CHECK(next_request(&pusher).needs_new_session == (round > 0));
            if (round % 2 == 0) {
                now += avow_pusher_delay(&pusher, now);
                CHECK(!avow_pusher_poll(&pusher, now, round * 2654435761U, &(avow_push_request_t){0}));
            } else {
                CHECK(answer(&pusher, AVOW_NO_RESPONSE, 0, NOTHING) == AVOW_PUSH_FAILED);
            }
            CHECK(waits(&pusher, round > 20 ? longest / 2 : 500, longest));
        }
    }
}

static void the_pusher_signs_no_bound_challenge_and_bounds_a_pause(void) {
    avow_pusher_t pusher;
    avow_pusher_init(&pusher, buffer, sizeof buffer, MINUTE, now, 0);
    signings = 0;
    next_request(&pusher);
    CHECK(answer(&pusher, AVOW_CODE(2, 4), 60, BOUND) == AVOW_PUSH_FAILED && signings == 0 &&
          waits(&pusher, 1000, 2000));
    next_request(&pusher);
    CHECK(answer(&pusher, AVOW_CODE(5, 3), 20, NOTHING) == AVOW_PUSH_FAILED && waits(&pusher, 20000, 30000));
    CHECK(!next_request(&pusher).needs_new_session);
    CHECK(answer(&pusher, AVOW_CODE(5, 3), UINT32_MAX, NOTHING) == AVOW_PUSH_FAILED &&
          waits(&pusher, 2 * MINUTE, 3 * MINUTE));
}

/* A result that holds for 180 s. `appraisal` has all before the instance ID. */
static avow_bytes_t result_of(psa_key_id_t key, avow_bytes_t nonce, avow_bytes_t appraisal, avow_bytes_t id) {
    static uint8_t message[400];
    uint8_t claims[255];
    uint8_t *at = put_string(PUT(claims, "\xa4\x04\x1a\x70\x00\x00\xb4\x06\x1a\x70\x00\x00\x00\x0a"), 0x58, nonce);
    at = put_string(put(PUT(at, "\x19\x01\x0a\xa1\x64pump"), appraisal.data, appraisal.size), 0x78, id);
    const avow_bytes_t payload = {claims, (size_t)(at - claims)};
    uint8_t digest[32];
    at = put_string(PUT(message, "\x84\x6aSignature1\x43\xa1\x01\x26\x40"), 0x58, payload);
    CHECK(psa_hash_compute(PSA_ALG_SHA_256, message, (size_t)(at - message), digest, 32, &(size_t){0}) == PSA_SUCCESS);
    at = PUT(put_string(PUT(message, "\xd2\x84\x43\xa1\x01\x26\xa0"), 0x58, payload), "\x58\x40");
    CHECK(psa_sign_hash(key, ES256, digest, 32, at, 64, &(size_t){0}) == PSA_SUCCESS);
    return (avow_bytes_t){message, (size_t)(at + 64 - message)};
}

#define APPRAISAL(tier) TEXT("\xa2\x19\x03\xe8" tier "\x19\x03\xee\xa1\x6binstance_id")
#define IN_2023 TEXT("\xa2\x19\x03\xe8\x02\x3a\x00\x01\x11\x70\xa1\x6binstance_id")
#define ENROLLED_AS(id) TEXT("\xa2\x19\x03\xe8\x02\x19\x03\xee\xa2\x6binstance_id\x78\x42" id "\x71token_instance_id")

static void a_result_counts_only_from_the_verifier_and_for_this_token(void) {
    const psa_key_id_t signer = new_key();
    psa_key_id_t key = 0;
    uint8_t point[AVOW_VERIFIER_KEY_SIZE];
    CHECK(psa_export_public_key(signer, point, sizeof point, &(size_t){0}) == PSA_SUCCESS);
    CHECK(avow_import_verifier_key(point, &key) == PSA_SUCCESS);
    avow_pusher_t pusher;
    avow_pusher_init(&pusher, buffer, sizeof buffer, MINUTE, now, 0);
    push(&pusher, AVOW_CODE(2, 4), NOTHING);

#define OTHER_ID "0130313233343536373839616263646566303132333435363738396162636465fe"
    const struct {
        avow_bytes_t nonce, appraisal, id;
        psa_key_id_t signer;
        psa_status_t error;
        avow_status_t status;
    } cases[] = {
        {NONCE, APPRAISAL("\x02"), TEXT(ID_IN_HEX), signer, PSA_SUCCESS, AVOW_TRUSTED},
        {NONCE, IN_2023, TEXT(ID_IN_HEX), signer, PSA_SUCCESS, AVOW_TRUSTED},
        {NONCE, ENROLLED_AS(OTHER_ID), TEXT(ID_IN_HEX), signer, PSA_SUCCESS, AVOW_TRUSTED},
        {NONCE, APPRAISAL("\x18\x20"), TEXT(ID_IN_HEX), signer, PSA_SUCCESS, AVOW_WARNING},
        {NONCE, APPRAISAL("\x18\x60"), TEXT(ID_IN_HEX), signer, PSA_SUCCESS, AVOW_UNTRUSTED},
        {NONCE, APPRAISAL("\x00"), TEXT(ID_IN_HEX), signer, PSA_SUCCESS, AVOW_UNTRUSTED},
        {NONCE, APPRAISAL("\x1b\0\0\0\x01\0\0\0\x02"), TEXT(ID_IN_HEX), signer, PSA_SUCCESS, AVOW_UNTRUSTED},
        {NONCE, APPRAISAL("\x02"), TEXT(ID_IN_HEX), new_key(), PSA_ERROR_INVALID_SIGNATURE, AVOW_UNTRUSTED},
        {OTHER_NONCE, APPRAISAL("\x02"), TEXT(ID_IN_HEX), signer, PSA_ERROR_NOT_PERMITTED, AVOW_UNTRUSTED},
        {NONCE, APPRAISAL("\x02"), TEXT(OTHER_ID), signer, PSA_ERROR_NOT_PERMITTED, AVOW_UNTRUSTED},
        {NONCE, APPRAISAL("\x02"), TEXT("0130"), signer, PSA_ERROR_NOT_PERMITTED, AVOW_UNTRUSTED},
        {NONCE, ENROLLED_AS(ID_IN_HEX), TEXT(OTHER_ID), signer, PSA_ERROR_NOT_PERMITTED, AVOW_UNTRUSTED},
    };
    avow_result_t result;
    for (size_t index = 0; index < sizeof cases / sizeof cases[0]; index++) {
        const avow_bytes_t message =
            result_of(cases[index].signer, cases[index].nonce, cases[index].appraisal, cases[index].id);
        CHECK(avow_check_result(key, &pusher.token, &message, &result) == cases[index].error);
        CHECK(result.status == cases[index].status &&
              result.lifetime_seconds == (cases[index].error == PSA_SUCCESS ? 180 : 0));
    }

    /* The first byte is the tag, which is not signed. */
    const avow_bytes_t good = result_of(signer, NONCE, APPRAISAL("\x02"), TEXT(ID_IN_HEX));
    for (size_t index = 0; index < good.size; index++) {
        uint8_t changed[400];
        memcpy(changed, good.data, good.size);
        changed[index] ^= 1;
        CHECK(avow_check_result(key, &pusher.token, &(avow_bytes_t){changed, good.size}, &result) != PSA_SUCCESS ||
              index == 0);
        CHECK(avow_check_result(key, &pusher.token, &(avow_bytes_t){good.data, index}, &result) != PSA_SUCCESS);
    }
}

int main(void) {
    CHECK(psa_crypto_init() == PSA_SUCCESS);
    each_generation_gives_its_identity();
    the_public_key_fits_a_buffer_of_just_its_size();
    the_responder_refuses_what_it_must();
    blocks_of_any_size_come_from_one_signing();
    a_verdict_sets_the_interval_and_a_refused_nonce_does_not();
    silence_drops_the_session_and_backs_off_to_a_limit();
    the_pusher_signs_no_bound_challenge_and_bounds_a_pause();
    a_result_counts_only_from_the_verifier_and_for_this_token();
    mbedtls_psa_crypto_free();
    return 0;
}
