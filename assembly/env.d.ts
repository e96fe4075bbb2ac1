/** 1 in the checked build and 0 in the release build; set in asconfig.json. */
declare const ASC_CHECKED: i32;
