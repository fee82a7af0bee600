// Command doctables runs the built-in scenarios and rewrites the tables of
// docs/evaluation/results.md and other pages. Run it from the top of the repository:
//
//	go run ./internal/cmd/doctables           # every section
//	go run ./internal/cmd/doctables eman      # one
//
// A section is one file here, which registers a function, and a pair of markers
// in a page. The text outside the markers is left as it is.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"maps"
	"os"
	"os/signal"
	"slices"
	"strings"
	"time"
)

// The pages that hold sections.
const (
	resultsPage = "docs/evaluation/results.md"
	pathsPage   = "docs/evaluation/paths.md"
	leaguePage  = "docs/evaluation/league.md"
)

// publishedSeeds is the number of seeds behind each figure in the docs.
const publishedSeeds = 5

// section is the part of a page that one function writes.
type section struct {
	page  string
	write func(*study)
}

var sections = map[string]section{}

// register adds the section between "<!-- begin NAME -->" and "<!-- end NAME -->".
func register(name, page string, write func(*study)) { sections[name] = section{page, write} }

func sectionNames() []string { return slices.Sorted(maps.Keys(sections)) }

func main() {
	log.SetFlags(0)
	var base study
	flag.IntVar(&base.seeds, "seeds", publishedSeeds, "run this many seeds; any other than the default implies -print")
	flag.StringVar((*string)(&base.cache), "cache", "", "keep runs in this `folder` and reuse them; empty it when the code changes")
	flag.BoolVar(&base.draft, "print", false, "print the sections and leave the docs alone")
	flag.Usage = func() {
		log.Printf("usage: go run ./internal/cmd/doctables [flags] [%s]...", strings.Join(sectionNames(), "|"))
		flag.PrintDefaults()
	}
	flag.Parse()
	names := flag.Args()
	if len(names) == 0 {
		names = sectionNames()
	}
	if base.seeds < 1 || slices.ContainsFunc(names, func(name string) bool { return sections[name].write == nil }) {
		flag.Usage()
		os.Exit(2)
	}
	base.draft = base.draft || base.seeds != publishedSeeds
	base.logf = log.Printf

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	var failures []error
	for _, name := range names {
		if ctx.Err() != nil {
			break
		}
		s, start := base, time.Now()
		s.ctx = ctx
		if err := regenerate(name, &s); err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", name, err))
		}
		log.Printf("%s took %v", name, time.Since(start).Round(time.Second))
	}
	stop()
	if failures != nil {
		log.Fatal(errors.Join(failures...))
	}
}

// regenerate runs one section and puts it in its page.
func regenerate(name string, s *study) error {
	section := sections[name]
	if _, _, err := around(section.page, name); err != nil && !s.draft {
		return err
	}
	if err := s.perform(section.write); err != nil {
		return err
	}
	if s.draft {
		_, err := fmt.Println(s.markdown())
		return err
	}
	for _, f := range s.figures {
		if err := os.WriteFile(f.path, f.image, 0o644); err != nil {
			return err
		}
	}
	// The page is read again, as it may have been edited during the runs.
	return replace(section.page, name, s.markdown())
}
