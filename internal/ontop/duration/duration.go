// Package duration reads durations as an operator types them.
package duration

import (
	"errors"
	"regexp"
	"strconv"
	"time"
)

const (
	// Day is the unit "d".
	Day = 24 * time.Hour
	// Longest is the most that a reseal.Config allows, for remembered sessions too.
	Longest = 400 * Day
)

var daysFirst = regexp.MustCompile(`^(\d{1,3})d(\d.*)?$`)

// Parse is [time.ParseDuration] with days, for what a Config allows.
func Parse(s string) (time.Duration, error) {
	var days int
	if match := daysFirst.FindStringSubmatch(s); match != nil {
		days, _ = strconv.Atoi(match[1])
		s = "0h" + match[2]
	}
	rest, err := time.ParseDuration(s)
	d := time.Duration(days)*Day + rest
	if err != nil || d < time.Millisecond || d > Longest {
		return 0, errors.New("takes a duration from 1ms to 400d with its unit, such as 90m, 8h or 30d")
	}
	return d, nil
}
