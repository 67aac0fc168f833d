package keytable

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgerrcode"
)

// ErrBadKey means that no row of the table can have such a key.
var ErrBadKey = errors.New("not a valid key")

var (
	plainUUID   = regexp.MustCompile(`^[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}$`)
	integerBits = map[string]int{"int2": 16, "int4": 32, "int8": 64}
)

// CanonicalKey turns users' text into the key that a row would have. The
// usual column types need no query.
func (t *Table) CanonicalKey(ctx context.Context, db Querier, parts []string) (Key, error) {
	if len(parts) != len(t.Mapping.Key) {
		return "", fmt.Errorf("%w: give one value for each of %q", ErrBadKey, t.Mapping.Key)
	}
	canonical := make([]string, len(parts))
	for i, part := range parts {
		column, _ := t.Column(t.Mapping.Key[i])
		var err error
		if canonical[i], err = canonicalPart(ctx, db, column, part); err != nil {
			return "", err
		}
	}
	return KeyIn(t.Label(), canonical...), nil
}

func canonicalPart(ctx context.Context, db Querier, column Column, part string) (string, error) {
	bad := func() error {
		return fmt.Errorf("%w: %s must be a value of type %s", ErrBadKey, column.Name, column.FullType)
	}
	switch bits := integerBits[column.Base]; {
	case !utf8.ValidString(part) || strings.ContainsRune(part, 0):
		return "", bad()
	case column.Base == "text" || column.Base == "varchar":
		return part, nil
	case column.Base == "uuid" && plainUUID.MatchString(part):
		return strings.ToLower(part), nil
	case bits > 0:
		n, err := strconv.ParseInt(strings.TrimSpace(part), 10, bits)
		if err != nil {
			return "", bad()
		}
		return strconv.FormatInt(n, 10), nil
	}
	var canonical string
	var whole bool
	cast := "$1::text::" + column.FullType
	err := db.QueryRow(ctx, fmt.Sprintf("SELECT %s, %s = $1::text::%s", printKeyPart(column, cast), cast, column.Type), part).Scan(&canonical, &whole)
	if InClass(err, pgerrcode.DataException, pgerrcode.IntegrityConstraintViolation) || err == nil && !whole {
		return "", bad()
	}
	return canonical, err
}
