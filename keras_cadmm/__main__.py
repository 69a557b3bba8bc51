from keras_cadmm.cli import main

raise SystemExit(main())
