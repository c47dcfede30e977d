package refusal

import (
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestExtractKeepsOnlyFixedText(t *testing.T) {
	detailed := Because(ErrInvalid, "a detail")
	assert.Same(t, detailed, Extract(fmt.Errorf("secret: %w", detailed), ErrInvalid))
	assert.Same(t, ErrInvalid, Extract(fmt.Errorf("secret: %w", ErrInvalid), ErrInvalid))
	assert.Same(t, ErrUnavailable, Extract(errors.Join(detailed, ErrUnavailable), ErrUnavailable))
}
