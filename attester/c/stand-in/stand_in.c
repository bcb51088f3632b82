/*
 * A STAND-IN for a root of trust, so that the example runs on a PC. Its tokens prove nothing: the key is a file, and
 * the "measurement" is the hash of the file firmware.bin. With STAND_IN_DELAY set, each signing takes that many
 * seconds.
 */
#define _POSIX_C_SOURCE 200809L // NOLINT(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)

#include "stand_in.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#include <psa/initial_attestation.h>

#include "avow.h"

#define ES256 PSA_ALG_ECDSA(PSA_ALG_SHA_256)

static psa_key_id_t attestation_key;

static void require(bool holds, const char *problem, const char *subject) {
    if (!holds) {
        (void)fprintf(stderr, "stand-in: %s %s\n", problem, subject);
        exit(2);
    }
}

void stand_in_read(const char *file, uint8_t *bytes, size_t size) {
    FILE *input = fopen(file, "r");
    require(input != NULL, "there is no file", file);
    for (size_t index = 0; index < size; index++) {
        char digits[3] = {0};
        char *end = digits;
        if (fread(digits, 1, 2, input) == 2) {
            bytes[index] = (uint8_t)strtoul(digits, &end, 16);
        }
        require(end == digits + 2, "there are too few hex digits in", file);
    }
    require(fgetc(input) <= ' ', "there are too many hex digits in", file);
    (void)fclose(input);
}

uint32_t stand_in_milliseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint32_t)(now.tv_sec * 1000 + now.tv_nsec / 1000000);
}

uint32_t stand_in_random(void) {
    uint32_t number = 0;
    require(psa_generate_random((uint8_t *)&number, sizeof number) == PSA_SUCCESS, "cannot make", "a random number");
    return number;
}

psa_key_id_t stand_in_start(void) {
    uint8_t secret[32];
    require(psa_crypto_init() == PSA_SUCCESS, "cannot start", "Mbed TLS");
    (void)fputs("stand-in: there is no root of trust here, so these tokens prove nothing\n", stderr);
    (void)setvbuf(stdout, NULL, _IOLBF, 0);
    if (access("iak.hex", F_OK) != 0) {
        char text[2 * sizeof secret + 1];
        require(psa_generate_random(secret, sizeof secret) == PSA_SUCCESS, "cannot make", "a key");
        avow_to_hex(secret, sizeof secret, text);
        umask(077);
        FILE *output = fopen("iak.hex", "w");
        require(output != NULL && fputs(text, output) >= 0 && fclose(output) == 0, "cannot write", "iak.hex");
    }
    stand_in_read("iak.hex", secret, sizeof secret);
    psa_key_attributes_t attributes = psa_key_attributes_init();
    psa_set_key_type(&attributes, PSA_KEY_TYPE_ECC_KEY_PAIR(PSA_ECC_FAMILY_SECP_R1));
    psa_set_key_usage_flags(&attributes, PSA_KEY_USAGE_SIGN_HASH);
    psa_set_key_algorithm(&attributes, ES256);
    require(psa_import_key(&attributes, secret, sizeof secret, &attestation_key) == PSA_SUCCESS, "no key is in",
            "iak.hex");
    return attestation_key;
}

/* The two writers return where the next byte goes. */
static uint8_t *put(uint8_t *at, const void *bytes, size_t size) {
    memcpy(at, bytes, size);
    return at + size;
}

#define PUT(at, literal) put(at, literal, sizeof(literal) - 1)

static uint8_t *put_hash(uint8_t *at, const void *content, size_t size) {
    require(psa_hash_compute(PSA_ALG_SHA_256, content, size, at, 32, &size) == PSA_SUCCESS, "cannot make", "a hash");
    return at + size;
}

/* The claims of RFC 9783, each after its key and its head in CBOR. */
static uint8_t *put_claims(uint8_t *at, const uint8_t *challenge, size_t challenge_size) {
    static uint8_t firmware[1 << 20];
    FILE *input = fopen("firmware.bin", "rb");
    require(input != NULL, "there is no file", "firmware.bin");
    const size_t firmware_size = fread(firmware, 1, sizeof firmware, input);
    require(feof(input) != 0, "more than 1 MiB is in", "firmware.bin");
    (void)fclose(input);
    uint8_t point[65];
    size_t size = 0;
    require(psa_export_public_key(attestation_key, point, sizeof point, &size) == PSA_SUCCESS, "cannot export",
            "the key");

    at = PUT(at, "\xa7\x0a\x58"); /* The nonce. */
    *at++ = (uint8_t)challenge_size;
    at = put(at, challenge, challenge_size);
    at = put_hash(PUT(at, "\x19\x01\x00\x58\x21\x01"), point, size);       /* The instance ID. */
    at = PUT(at, "\x19\x01\x09\x78\x21tag:psacertified.org,2023:psa#tfm"); /* The profile. */
    at = PUT(at, "\x19\x09\x5a\x20");                                      /* The client ID, -1. */
    at = PUT(at, "\x19\x09\x5b\x19\x30\x00");                              /* The lifecycle, secured. */
    at = put_hash(PUT(at, "\x19\x09\x5c\x58\x20"), "stand-in", 8);         /* The implementation ID. */
    at = PUT(at, "\x19\x09\x5f\x81\xa5\x01\x64NSPE\x04\x65"
                 "0.0.0\x06\x67sha-256"); /* One component. */
    at = put_hash(PUT(at, "\x02\x58\x20"), firmware, firmware_size);
    return put_hash(PUT(at, "\x05\x58\x20"), "nobody", 6);
}

psa_status_t psa_initial_attest_get_token(const uint8_t *challenge, size_t challenge_size, uint8_t *token,
                                          size_t capacity, size_t *token_size) {
    if (challenge_size > 64 || capacity < PSA_INITIAL_ATTEST_MAX_TOKEN_SIZE) {
        return PSA_ERROR_INVALID_ARGUMENT;
    }
    const char *delay = getenv("STAND_IN_DELAY");
    sleep(delay == NULL ? 0 : (unsigned)strtoul(delay, NULL, 10));
    (void)fputs("stand-in: signing\n", stderr);

    /* The claims have more than 255 bytes, so their length takes two. */
    uint8_t to_sign[PSA_INITIAL_ATTEST_MAX_TOKEN_SIZE];
    uint8_t *payload = PUT(to_sign, "\x84\x6aSignature1\x43\xa1\x01\x26\x40");
    const size_t size = (size_t)(put_claims(payload + 3, challenge, challenge_size) - payload);
    put(payload, (uint8_t[]){0x59, (uint8_t)((size - 3) >> 8), (uint8_t)(size - 3)}, 3);
    uint8_t digest[32];
    put_hash(digest, to_sign, (size_t)(payload - to_sign) + size);

    uint8_t *signature = PUT(put(PUT(token, "\xd2\x84\x43\xa1\x01\x26\xa0"), payload, size), "\x58\x40");
    const psa_status_t status = psa_sign_hash(attestation_key, ES256, digest, sizeof digest, signature, 64, token_size);
    *token_size += (size_t)(signature - token);
    return status;
}
