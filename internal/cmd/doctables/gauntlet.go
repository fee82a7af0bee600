package main

import (
	"fmt"

	"github.com/repath-net/repath/internal/test/gauntlet"
)

func init() { register("gauntlet", pathsPage, gauntletSection) }

// The defaults were tuned on seeds up to 10,300.
const gauntletFirst, gauntletPerSeed = 11_001, 60

func gauntletSection(s *study) {
	count := s.seeds * gauntletPerSeed
	scores, err := gauntlet.Run(s.ctx, gauntlet.Options{First: gauntletFirst, Count: count})
	if err != nil {
		s.fail(err)
	}
	s.table(fmt.Sprintf("`go run ./internal/cmd/gauntlet -first %d -count %d`", gauntletFirst, count), "median", "tenth percentile", "worst")
	row := func(name string, figure func(gauntlet.Score) float64) {
		spread := gauntlet.Summarize(scores, figure)
		s.row(name, fmt.Sprintf("%.0f%%", 100*spread.Median), fmt.Sprintf("%.0f%%", 100*spread.Tenth), fmt.Sprintf("%.0f%%", 100*spread.Worst))
	}
	row("repath's share of the maximum flow", func(s gauntlet.Score) float64 { return s.Default })
	row("ordinary TCP's share", func(s gauntlet.Score) float64 { return s.Ordinary })
	row("repath's goodput over ordinary TCP's", func(s gauntlet.Score) float64 { return s.Default / max(s.Ordinary, 1e-9) })
}
